// AF_VSOCK, which Node lacks. Connections are plain non-blocking descriptors, since USB/IP gives them to the kernel.

import { closeSync, openSync } from "node:fs";
import { Socket } from "node:net";
import { constants } from "node:os";
import { errnoOf, orNull } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import { CLOEXEC, closeAfter, closeOnError, ioctl, libcFunction, systemError } from "../libc.ts";
import { type Watch, watchReadable } from "../poll.ts";
import { AF_UNIX, bind, connect, getsockopt, SOCK_NONBLOCK, SOCK_STREAM, SOL_SOCKET, socket } from "./socket.ts";

const AF_VSOCK = 40;
const SO_ERROR = 4;
const POLLOUT = 4;
const CID_ANY = 0xffffffff;
const GET_LOCAL_CID = 0x7b9;
const LISTEN_BACKLOG = 128;
const ACCEPT_RETRY_MS = 1000;
const SOURCE_PORTS = 512;
/** Binding a port up to this one takes CAP_NET_BIND_SERVICE. */
export const LAST_PRIVILEGED_PORT = 1023;

/** Source ports are used in turn, as a guest may still remember the last connection from one. */
let turn = process.pid;

const listen = libcFunction("int listen(int, int)");
const accept = libcFunction("int accept4(int, void *, void *, int)");
const dup3 = libcFunction("int dup3(int, int, int)");
const poll = libcFunction("int poll(void *, unsigned long, int)");

/** A `struct sockaddr_vm`. */
function socketAddress(cid: number, port: number): Uint32Array {
  return Uint32Array.of(AF_VSOCK, port, cid, 0);
}

function openSocket(family: number): number {
  return socket(family, SOCK_STREAM | SOCK_NONBLOCK | CLOEXEC, 0);
}

/** `accepted` owns each descriptor that it gets. Throws EAFNOSUPPORT when the kernel has no vsock. */
export function listenVsock(
  port: number,
  accepted: (fd: number, cid: number, port: number) => void,
  failed: (error: unknown) => void,
): Watch {
  const fd = openSocket(AF_VSOCK);
  const address = socketAddress(CID_ANY, port);
  closeOnError(fd, () => {
    bind(fd, address, address.byteLength);
    listen(fd, LISTEN_BACKLOG);
  });

  let retry: NodeJS.Timeout | undefined;
  const acceptOne = (): void => {
    const peer = socketAddress(0, 0);
    try {
      const connection = accept(fd, peer, Uint32Array.of(peer.byteLength), SOCK_NONBLOCK | CLOEXEC);
      accepted(connection, peer[2] as number, peer[1] as number);
    } catch (error) {
      if (errnoOf(error) === "EAGAIN") return;
      failed(error);
      // With no file descriptors left, the connection stays queued and would wake the process again and again.
      watch.close();
      retry = setTimeout(() => {
        watch = watchReadable(fd, acceptOne);
      }, ACCEPT_RETRY_MS);
    }
  };
  let watch = watchReadable(fd, acceptOne);
  return {
    close() {
      clearTimeout(retry);
      watch.close();
      closeSync(fd);
    },
  };
}

/** Resolves to a connected descriptor, which the caller owns. `privileged` shows the peer that root is calling. */
export async function connectVsock(
  cid: number,
  port: number,
  timeoutMs: number,
  { privileged = false } = {},
): Promise<number> {
  const fd = openSocket(AF_VSOCK);
  try {
    if (privileged) bindPrivilegedPort(fd);
    startConnecting(fd, socketAddress(cid, port));
    const settled = await waitUntil(() => poll(Int32Array.of(fd, POLLOUT), 1, 0) > 0, timeoutMs);
    const errno = settled ? pendingError(fd) : constants.errno.ETIMEDOUT;
    if (errno !== 0) throw systemError("connect", errno);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** Without the privilege, any port will do. */
function bindPrivilegedPort(fd: number): void {
  for (let tries = 0; tries < SOURCE_PORTS; tries++) {
    const address = socketAddress(CID_ANY, LAST_PRIVILEGED_PORT - (turn++ % SOURCE_PORTS));
    try {
      bind(fd, address, address.byteLength);
      return;
    } catch (error) {
      if (errnoOf(error) !== "EADDRINUSE") return;
    }
  }
}

function startConnecting(fd: number, address: Uint32Array): void {
  try {
    connect(fd, address, address.byteLength);
  } catch (error) {
    if (errnoOf(error) !== "EINPROGRESS") throw error;
  }
}

function pendingError(fd: number): number {
  const errno = new Int32Array(1);
  getsockopt(fd, SOL_SOCKET, SO_ERROR, errno, Uint32Array.of(errno.byteLength));
  return errno[0] as number;
}

/** Makes a Node socket of a connection, and closes `fd`. It stays writable when the peer has finished sending. */
export function streamOf(fd: number): Socket {
  return closeAfter(fd, () => {
    // Node refuses a vsock, but checks the family only once. So it is given a Unix socket, which is then replaced.
    const standIn = openSocket(AF_UNIX);
    const stream = new Socket({ fd: standIn, readable: true, writable: true, allowHalfOpen: true });
    dup3(fd, standIn, CLOEXEC);
    return stream;
  });
}

/** This machine's own address, which is 3 or more in a guest. Null when it has none. */
export function localCid(): number | null {
  const cid = Uint32Array.of(CID_ANY);
  orNull(() => closeAfter(openSync("/dev/vsock", "r"), (fd) => ioctl(fd, GET_LOCAL_CID, cid)));
  return cid[0] === CID_ANY ? null : (cid[0] as number);
}
