// crosvm's control socket is of the type SOCK_SEQPACKET, which Node cannot open.

import { closeSync, readSync } from "node:fs";
import { errnoOf } from "../../../common/failure.ts";
import { sendMessage } from "../../../linux/fd-passing.ts";
import { CLOEXEC, libcFunction } from "../../../linux/libc.ts";
import { credentialsOf } from "../../../linux/peer.ts";
import { type FdWatch, watchReadable } from "../../../linux/poll.ts";
import { connect, SOCK_NONBLOCK, socket } from "../../../linux/socket.ts";
import { AF_UNIX, MAX_SOCKET_PATH_BYTES, unixAddress } from "../../../linux/unix-socket.ts";

const SOCK_SEQPACKET = 5;
const SHUT_WR = 1;
const MAX_REPLY_BYTES = 1 << 16;

const shutdown = libcFunction("int shutdown(int, int)");

/** Asks the kernel who listens, and sends nothing. 0 if that is in a PID namespace that this process cannot see. */
export function listenerPid(path: string): number {
  const fd = connectTo(path);
  try {
    return credentialsOf(fd).pid;
  } finally {
    closeSync(fd);
  }
}

/**
 * Sends one packet on a connection of its own, and gives the one that comes back. Gives "" if the peer hangs up
 * without a reply, and null after the timeout. Throws what the system calls do.
 */
export async function exchange(
  path: string,
  packet: string,
  fds: readonly number[],
  timeoutMs: number,
): Promise<string | null> {
  const fd = connectTo(path);
  let watch: FdWatch | undefined;
  let timer: NodeJS.Timeout | undefined;
  try {
    sendMessage(fd, Buffer.from(packet), fds);
    // crosvm ignores a request that it cannot parse. Now it also hangs up, so nobody waits for the timeout.
    shutdown(fd, SHUT_WR);
    return await new Promise((resolve, reject) => {
      const receive = (orElse: () => void): void => {
        const buffer = Buffer.allocUnsafe(MAX_REPLY_BYTES);
        try {
          resolve(buffer.toString("utf8", 0, readSync(fd, buffer)));
        } catch (error) {
          if (errnoOf(error) === "EAGAIN") orElse();
          else reject(error);
        }
      };
      watch = watchReadable(fd, () => receive(() => {}));
      timer = setTimeout(() => receive(() => resolve(null)), timeoutMs);
    });
  } finally {
    clearTimeout(timer);
    watch?.close();
    closeSync(fd);
  }
}

function connectTo(path: string): number {
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) throw new Error("the path is too long for a Unix socket");
  const address = unixAddress(path);
  const fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | CLOEXEC, 0);
  try {
    connect(fd, address, address.length);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
