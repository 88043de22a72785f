// Listening on TCP, vsock and the Unix socket.
import { once } from "node:events";
import { chmodSync, chownSync, existsSync, lstatSync, mkdirSync, rmSync } from "node:fs";
import { type AddressInfo, connect, createServer, type Server, type Socket } from "node:net";
import { dirname } from "node:path";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { groupId, userId } from "../../linux/accounts.ts";
import { loopbackPeerUid, peerCredentials, peerGroups } from "../../linux/sockets/peer.ts";
import { MAX_SOCKET_PATH_BYTES } from "../../linux/sockets/socket.ts";
import { isAtSeat } from "../../linux/systemd/seat.ts";
import type { ApiConfig } from "../../model/config.ts";
import { HOST_CID, type Peer, type SocketAccess } from "../access/access.ts";

const KEEPALIVE_MS = 60_000;
const LOOPBACK = /^(::1$|(::ffff:)?127\.)/;
const PRIVATE = 0o600;
const WITH_GROUP = 0o660;
const EVERYBODY = 0o666;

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
  const { LAST_PRIVILEGED_PORT, listenVsock, streamOf } = await import("../../linux/sockets/vsock.ts");
  const port = api.vsockPort ?? api.port;
  try {
    const listener = listenVsock(
      port,
      (fd, cid, from) =>
        accept(streamOf(fd), {
          transport: "vsock",
          cid,
          isPrivileged: cid <= HOST_CID && from <= LAST_PRIVILEGED_PORT,
        }),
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

export async function listenUnix(api: ApiConfig, { log, accept, socketAccess }: ListenerContext): Promise<Listener> {
  const path = api.unixSocket;
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    throw new Failure(
      "config_error",
      `general.api.unixSocket may have ${MAX_SOCKET_PATH_BYTES} bytes at most: ${path}`,
    );
  }
  mkdirSync(dirname(path), { recursive: true, mode: 0o755 });
  await removeIfStale(path);

  const access = (): SocketAccess => socketAccess.get(path) as SocketAccess;
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    const { uid, gid, pid } = peerCredentials(socket);
    const groups = [gid, ...peerGroups(socket)];
    accept(socket, { transport: "unix", uid, pid, groups, socket: access, isAtSeat: () => isAtSeat(uid) });
  });
  const configure = (settings: ApiConfig): void => void socketAccess.set(path, setAccess(path, settings, log));
  try {
    await bindPrivately(server, path);
    configure(api);
  } catch (error) {
    server.close();
    throw error;
  }
  server.on("error", (error) => log.warn(`Cannot accept a client on ${path}: ${error.message}`));
  log.info(`API listening on the Unix socket ${path}`);
  return { configure, isLost: () => !existsSync(path), close: () => server.close() };
}

async function bindPrivately(server: Server, path: string): Promise<void> {
  // The file is made during this very call, so it never exists with a wider mode.
  const umask = process.umask(0o777 & ~PRIVATE);
  try {
    server.listen({ path });
  } finally {
    process.umask(umask);
  }
  await once(server, "listening");
}

async function removeIfStale(path: string): Promise<void> {
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (!found) return;
  if (!found.isSocket()) {
    throw new Failure("config_error", `${path} exists and is not a socket; remove it or change general.api.unixSocket`);
  }
  const errno = await connectionError(path);
  if (errno === "ECONNREFUSED" || errno === "ENOENT") rmSync(path, { force: true });
  else if (errno === "EACCES") throw new Failure("in_use", `${path} belongs to another user`);
  else throw new Failure("in_use", `another daemon is already listening on ${path}; stop it first`);
}

/** Undefined when a program accepts connections there. */
export async function connectionError(path: string): Promise<string | undefined> {
  const socket = connect({ path });
  return once(socket, "connect")
    .then(() => undefined, errnoOf)
    .finally(() => socket.destroy());
}

/** The packages make this group. */
function usualGroup(): string | undefined {
  return process.geteuid?.() === 0 && groupId("vhotplug") !== null ? "vhotplug" : undefined;
}

function setAccess(path: string, api: ApiConfig, log: Log): SocketAccess {
  const resolve = (name: string | undefined, what: string, lookUp: typeof userId): number | null => {
    const id = name === undefined ? null : lookUp(name);
    if (name !== undefined && id === null) log.warn(`There is no ${what} "${name}" to give ${path} to`);
    return id;
  };
  const uid = resolve(api.unixSocketUser, "user", userId) ?? (process.geteuid?.() as number);
  const group = resolve(api.unixSocketGroup ?? usualGroup(), "group", groupId);
  const gid = group ?? (process.getegid?.() as number);
  const mode = api.unixSocketMode ? Number.parseInt(api.unixSocketMode, 8) : group === null ? PRIVATE : WITH_GROUP;

  const before = lstatSync(path);
  try {
    if (before.uid !== uid || before.gid !== gid) {
      // Otherwise the new owner and group would have the old mode for a moment.
      chmodSync(path, PRIVATE);
      chownSync(path, uid, gid);
    }
    // Any user may come to sit at the screen.
    chmodSync(path, api.grants.seat.length > 0 ? EVERYBODY : mode);
  } catch (error) {
    throw new Failure("host_error", `cannot set the owner and mode of ${path}: ${messageOf(error)}`);
  }
  return { uid, gid, mode };
}
