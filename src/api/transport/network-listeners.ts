import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { errnoOf, messageOf } from "../../common/failure.ts";
import type { ApiConfig } from "../../model/config.ts";
import type { Listener, ListenerContext } from "./listener.ts";

const KEEPALIVE_MS = 60_000;
const LOOPBACK = /^(::1$|(::ffff:)?127\.)/;

export async function listenTcp(api: ApiConfig, { log, accept }: ListenerContext): Promise<Listener> {
  const options = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEPALIVE_MS };
  const server = createServer(options, (socket) => {
    accept(socket, { transport: "tcp", address: socket.remoteAddress ?? "unknown", port: socket.remotePort ?? 0 });
  });
  await once(server.listen({ host: api.host, port: api.tcpPort ?? api.port }), "listening");
  server.on("error", (error) => log.warn(`Cannot accept a TCP client: ${error.message}`));

  const { address, port } = server.address() as AddressInfo;
  log.info(`API listening on TCP ${address} port ${port}`);
  const configure = ({ token, tokenFile }: ApiConfig): void => {
    if (LOOPBACK.test(address) || token !== undefined || tokenFile !== undefined) return;
    log.warn(
      `THE API IS OPEN TO THE NETWORK: whoever reaches ${address} port ${port} can move devices. ` +
        "Set general.api.tokenFile, or general.api.host to 127.0.0.1",
    );
  };
  configure(api);
  return { configure, close: () => server.close() };
}

/** Null on a machine without vsock, where the other transports should still work. */
export async function listenForGuests(api: ApiConfig, { log, accept }: ListenerContext): Promise<Listener | null> {
  const { listenVsock, streamOf } = await import("../../linux/vsock.ts");
  const port = api.vsockPort ?? api.port;
  try {
    const listener = listenVsock(
      port,
      (fd, cid) => accept(streamOf(fd), { transport: "vsock", cid }),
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
