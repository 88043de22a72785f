import { once } from "node:events";
import { chmodSync, chownSync, existsSync, lstatSync, mkdirSync, rmSync } from "node:fs";
import { connect, createServer, type Server } from "node:net";
import { dirname } from "node:path";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { groupId, userId } from "../../linux/accounts.ts";
import { peerCredentials, peerGroups } from "../../linux/peer.ts";
import { isAtSeat } from "../../linux/seat.ts";
import { MAX_SOCKET_PATH_BYTES } from "../../linux/socket.ts";
import type { ApiConfig } from "../../model/config.ts";
import type { SocketAccess } from "../access/access.ts";
import type { Listener, ListenerContext } from "./listeners.ts";

const PRIVATE = 0o600;
const WITH_GROUP = 0o660;
const EVERYBODY = 0o666;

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

function setAccess(path: string, api: ApiConfig, log: Log): SocketAccess {
  const resolve = (name: string | undefined, what: string, lookUp: typeof userId): number | null => {
    const id = name === undefined ? null : lookUp(name);
    if (name !== undefined && id === null) log.warn(`There is no ${what} "${name}" to give ${path} to`);
    return id;
  };
  const uid = resolve(api.unixSocketUser, "user", userId) ?? (process.geteuid?.() as number);
  const group = resolve(api.unixSocketGroup, "group", groupId);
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
