// crosvm's control socket is of the type SOCK_SEQPACKET, which Node cannot open.

import { closeSync, readSync } from "node:fs";
import { readWithin } from "../../../linux/poll.ts";
import { sendMessage } from "../../../linux/sockets/fd-passing.ts";
import { peerCredentials } from "../../../linux/sockets/peer.ts";
import { connectUnix, shutdown } from "../../../linux/sockets/socket.ts";

const SOCK_SEQPACKET = 5;
const SHUT_WR = 1;
const MAX_REPLY_BYTES = 1 << 16;

/** Asks the kernel who listens, and sends nothing. 0 if that is in a PID namespace that this process cannot see. */
export function listenerPid(path: string): number {
  const fd = connectUnix(path, SOCK_SEQPACKET);
  try {
    return peerCredentials(fd).pid;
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
  const fd = connectUnix(path, SOCK_SEQPACKET);
  try {
    sendMessage(fd, Buffer.from(packet), fds);
    // crosvm ignores a request that it cannot parse. Now it also hangs up, so nobody waits for the timeout.
    shutdown(fd, SHUT_WR);
    const buffer = Buffer.allocUnsafe(MAX_REPLY_BYTES);
    return await readWithin(fd, timeoutMs, () => buffer.toString("utf8", 0, readSync(fd, buffer)));
  } finally {
    closeSync(fd);
  }
}
