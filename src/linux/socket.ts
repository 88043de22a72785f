// The C library's socket calls, for the kinds of socket that Node cannot open itself.
import { closeSync } from "node:fs";
import { CLOEXEC, libcFunction } from "./libc.ts";
import { AF_UNIX, MAX_SOCKET_PATH_BYTES, unixAddress } from "./unix-socket.ts";

export const SOCK_STREAM = 1;
export const SOCK_DGRAM = 2;
export const SOCK_NONBLOCK = 0x800;

type Call = ReturnType<typeof libcFunction>;

export const socket: Call = libcFunction("int socket(int, int, int)");
export const bind: Call = libcFunction("int bind(int, void *, unsigned int)");
export const connect: Call = libcFunction("int connect(int, void *, unsigned int)");
export const setsockopt: Call = libcFunction("int setsockopt(int, int, int, void *, int)");

/** Returns a non-blocking descriptor, which the caller owns. */
export function connectUnix(path: string, type: number): number {
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    throw new Error(`the path is too long for a socket; use at most ${MAX_SOCKET_PATH_BYTES} bytes`);
  }
  const address = unixAddress(path);
  const fd = socket(AF_UNIX, type | SOCK_NONBLOCK | CLOEXEC, 0);
  try {
    connect(fd, address, address.length);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
