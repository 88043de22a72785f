import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { errnoOf, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { loopbackPeerUid } from "../../linux/peer.ts";
import type { ApiConfig } from "../../model/config.ts";
import { HOST_CID, type Peer, type SocketAccess } from "../access/access.ts";

const KEEPALIVE_MS = 60_000;
const LOOPBACK = /^(::1$|(::ffff:)?127\.)/;

export interface ListenerContext {
  log: Log;
  accept(socket: Socket, peer: Peer): void;
  /** Of each Unix socket, by path. It is kept here because connections can outlive their listener. */
  socketAccess: Map<string, SocketAccess>;
}

/** One open transport. Closing it leaves its connections alone. */
export interface Listener {
  /** Takes the settings that can change while the address stays. */
  configure?(api: ApiConfig): void;
  /** Nobody can reach it any more, as when its socket file was removed. */
  isLost?(): boolean;
  close(): void;
}

export async function listenTcp(api: ApiConfig, { log, accept }: ListenerContext): Promise<Listener> {
  const options = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEPALIVE_MS };
  const server = createServer(options, (socket) => {
    const { remoteAddress: address = "unknown", remotePort: port = 0 } = socket;
    accept(socket, { transport: "tcp", address, port, uid: loopbackPeerUid(socket) });
  });
  await once(server.listen({ host: api.host, port: api.tcpPort ?? api.port }), "listening");
  server.on("error", (error) => log.warn(`Cannot accept a TCP client: ${error.message}`));

  const { address, port } = server.address() as AddressInfo;
  log.info(`API listening on TCP ${address} port ${port}`);
  const configure = ({ grants }: ApiConfig): void => {
    if (LOOPBACK.test(address) || grants.tcp.length === 0) return;
    log.warn(
      `THE API IS OPEN TO THE NETWORK: whoever reaches ${address} port ${port} may ${grants.tcp.join(", ")}. ` +
        "Use general.api.tokenFile in place of grants.tcp",
    );
  };
  configure(api);
  return { configure, close: () => server.close() };
}

/** Null on a machine without vsock, where the other transports should still work. */
export async function listenForGuests(api: ApiConfig, { log, accept }: ListenerContext): Promise<Listener | null> {
  const { LAST_RESERVED_PORT, listenVsock, streamOf } = await import("../../linux/vsock.ts");
  const port = api.vsockPort ?? api.port;
  try {
    const listener = listenVsock(
      port,
      (fd, cid, from) =>
        accept(streamOf(fd), { transport: "vsock", cid, isPrivileged: cid <= HOST_CID && from <= LAST_RESERVED_PORT }),
      (error) => log.warn(`Cannot accept a vsock client: ${messageOf(error)}`),
    );
    log.info(`API listening on vsock port ${port}`);
    return listener;
  } catch (error) {
    if (errnoOf(error) === "EADDRINUSE") throw error;
    log.error(`The API is not available on vsock: ${messageOf(error)}. Load the module vhost_vsock, then reload`);
    return null;
  }
}
