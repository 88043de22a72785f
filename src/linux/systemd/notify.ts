import { CLOEXEC, closeAfter } from "../libc.ts";
import { sendMessage } from "../sockets/fd-passing.ts";
import { AF_UNIX, SOCK_DGRAM, socket, unixAddress } from "../sockets/socket.ts";

const FIRST_INHERITED_FD = 3;

/**
 * Sends lines such as `READY=1` to the service manager, as sd_notify(3) does, with copies of `fds`.
 * Returns false when there is no service manager, and throws when it cannot be reached.
 */
export function notify(lines: readonly string[], fds: readonly number[] = []): boolean {
  const path = process.env.NOTIFY_SOCKET;
  if (!path) return false;
  const address = unixAddress(path.replace(/^@/, "\0"));
  const message = Buffer.from(lines.join("\n"));
  closeAfter(socket(AF_UNIX, SOCK_DGRAM | CLOEXEC, 0), (fd) => sendMessage(fd, message, fds, address));
  return true;
}

/** Has the service manager keep a copy of `fd` for the next daemon. `name` is ASCII without a colon. */
export function storeFd(name: string, fd: number): boolean {
  return notify(["FDSTORE=1", `FDNAME=${name}`, "FDPOLL=0"], [fd]);
}

export function dropStoredFd(name: string): boolean {
  return notify(["FDSTOREREMOVE=1", `FDNAME=${name}`]);
}

const taken = new Set<number>();

/** The descriptors that an earlier daemon stored under names starting with `prefix`. Each is given out once. */
export function takeStoredFds(prefix: string): { name: string; fd: number }[] {
  const { LISTEN_PID, LISTEN_FDS, LISTEN_FDNAMES = "" } = process.env;
  if (Number(LISTEN_PID) !== process.pid) return [];
  const stored = LISTEN_FDNAMES.split(":", Number(LISTEN_FDS))
    .map((name, index) => ({ name, fd: FIRST_INHERITED_FD + index }))
    .filter(({ name, fd }) => name.startsWith(prefix) && !taken.has(fd));
  for (const { fd } of stored) taken.add(fd);
  return stored;
}
