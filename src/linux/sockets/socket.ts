// The C library's socket calls, for the kinds of socket that Node cannot open itself.
import { CLOEXEC, closeOnError, type LibcFunction, libcFunction } from "../libc.ts";

export const AF_UNIX = 1;
export const SOCK_STREAM = 1;
export const SOCK_DGRAM = 2;
export const SOCK_NONBLOCK = 0x800;
export const SOL_SOCKET = 1;
/** The longest path that fits in a Unix socket's address. Node cuts a longer one short without an error. */
export const MAX_SOCKET_PATH_BYTES = 107;

export const socket: LibcFunction = libcFunction("int socket(int, int, int)");
export const bind: LibcFunction = libcFunction("int bind(int, void *, unsigned int)");
export const connect: LibcFunction = libcFunction("int connect(int, void *, unsigned int)");
export const shutdown: LibcFunction = libcFunction("int shutdown(int, int)");
export const getsockopt: LibcFunction = libcFunction("int getsockopt(int, int, int, void *, void *)");
export const setsockopt: LibcFunction = libcFunction("int setsockopt(int, int, int, void *, int)");

const socketpair = libcFunction("int socketpair(int, int, int, void *)");

/** Two Unix sockets that are connected to each other. */
export function socketPair(): [number, number] {
  const fds = new Int32Array(2);
  socketpair(AF_UNIX, SOCK_STREAM | CLOEXEC, 0, fds);
  return [fds[0] as number, fds[1] as number];
}

/** Returns a non-blocking descriptor, which the caller owns. */
export function connectUnix(path: string, type: number): number {
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    throw new Error(`the path is too long for a socket; use at most ${MAX_SOCKET_PATH_BYTES} bytes`);
  }
  const address = unixAddress(path);
  const fd = socket(AF_UNIX, type | SOCK_NONBLOCK | CLOEXEC, 0);
  closeOnError(fd, () => connect(fd, address, address.length));
  return fd;
}

/** A `struct sockaddr_un`. */
export function unixAddress(path: string): Buffer {
  return Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(path)]);
}
