import type { Socket } from "node:net";
import { addressOf, libcFunction } from "../libc.ts";
import { SOL_SOCKET } from "./socket.ts";

const SCM_RIGHTS = 1;
const MSG_DONTWAIT = 0x40;
const MSG_NOSIGNAL = 0x4000;
const CONTROL_HEADER_BYTES = 16;

const sendmsg = libcFunction("long sendmsg(int, void *, int)");

/** The descriptor behind an open Node socket. It stays Node's to close. */
export function fdOf(socket: Socket): number {
  const fd = (socket as unknown as { _handle?: { fd?: number } | null })._handle?.fd;
  if (fd === undefined || fd < 0) throw Object.assign(new Error("the socket is closed"), { code: "EBADF" });
  return fd;
}

/** Writes `data` to a Unix socket with copies of `fds` attached to its first byte. The caller still closes `fds`. */
export function writeWithFds(socket: Socket, data: Buffer, fds: readonly number[]): void {
  if (socket.writableLength > 0) throw Object.assign(new Error("the peer is not reading"), { code: "EAGAIN" });
  const sent = sendMessage(fdOf(socket), data, fds);
  if (sent < data.length) socket.write(data.subarray(sent));
}

/** One sendmsg(2) that never blocks, to `address` (a struct sockaddr) if given. Returns the number of bytes sent. */
export function sendMessage(socketFd: number, data: Buffer, fds: readonly number[], address?: Buffer): number {
  const control = fds.length > 0 ? rightsMessage(fds) : undefined;
  const vector = BigUint64Array.from(pointerAndLength(data));
  // struct msghdr is seven words on 64-bit Linux.
  const header = BigUint64Array.of(
    ...pointerAndLength(address),
    addressOf(vector),
    1n,
    ...pointerAndLength(control),
    0n,
  );
  // The garbage collector cannot see raw addresses, so the header keeps a reference to what it points at.
  Object.assign(header, { parts: [address, vector, data, control] });
  return sendmsg(socketFd, header, MSG_DONTWAIT | MSG_NOSIGNAL);
}

function pointerAndLength(bytes: ArrayBufferView | undefined): bigint[] {
  return bytes ? [addressOf(bytes), BigInt(bytes.byteLength)] : [0n, 0n];
}

/** A struct cmsghdr, whose length takes two of these little-endian words. */
function rightsMessage(fds: readonly number[]): Int32Array {
  return Int32Array.of(CONTROL_HEADER_BYTES + 4 * fds.length, 0, SOL_SOCKET, SCM_RIGHTS, ...fds);
}
