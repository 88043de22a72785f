// The ends of a Unix socket that Node lacks: datagrams, binding without listening, and receiving descriptors.
import { addressOf, CLOEXEC, libcFunction } from "../../src/linux/libc.ts";

const AF_UNIX = 1;
const MSG_DONTWAIT = 0x40;
const MSG_CMSG_CLOEXEC = 0x40000000;
export const SOCK_STREAM = 1;
export const SOCK_DGRAM = 2;

const socket = libcFunction("int socket(int, int, int)");
const socketpair = libcFunction("int socketpair(int, int, int, void *)");
const bind = libcFunction("int bind(int, void *, int)");
const recvmsg = libcFunction("long recvmsg(int, void *, int)");

export function socketPair(type) {
  const fds = new Int32Array(2);
  socketpair(AF_UNIX, type | CLOEXEC, 0, fds);
  return [...fds];
}

export function bindUnix(path, type) {
  const fd = socket(AF_UNIX, type | CLOEXEC, 0);
  const address = Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(path)]);
  bind(fd, address, address.length);
  return fd;
}

const data = Buffer.alloc(1 << 16);
const control = new Int32Array(32);
const vector = BigUint64Array.of(addressOf(data), BigInt(data.length));

/** What has arrived, with empty text at the end of a stream. Throws EAGAIN when nothing has. */
export function receive(fd) {
  control.fill(0);
  const header = BigUint64Array.of(0n, 0n, addressOf(vector), 1n, addressOf(control), BigInt(control.byteLength), 0n);
  const length = recvmsg(fd, header, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  return { text: data.toString("utf8", 0, length), fds: [...control.subarray(4, control[0] / 4)] };
}
