// Lines on a non-blocking socket that the kernel will take over, so that nothing may be read ahead.
import { readSync } from "node:fs";
import { errnoOf, Failure } from "../common/failure.ts";
import { readWithin } from "../linux/poll.ts";
import { sendMessage } from "../linux/sockets/fd-passing.ts";

export const MAX_LINE_BYTES = 64;

/** A line always fits into the buffer of a new socket. */
export function sendLine(fd: number, line: string): void {
  sendMessage(fd, Buffer.from(`${line}\n`), []);
}

/** The next line, without its newline. The timeout is for the whole of it. Rejects with a `Failure`. */
export async function readLine(fd: number, timeoutMs: number): Promise<string> {
  const byte = Buffer.alloc(1);
  let text = "";
  const readRest = (): string => {
    for (; text.length < MAX_LINE_BYTES; text += byte.toString("latin1")) {
      if (readSync(fd, byte) === 0) throw new Failure("vm_not_ready", "the connection was closed");
      if (byte.toString() === "\n") return text;
    }
    throw new Failure("vm_refused", `a line is longer than ${MAX_LINE_BYTES} bytes`);
  };
  const line = await readWithin(fd, timeoutMs, readRest).catch((error: unknown) => {
    throw error instanceof Failure ? error : new Failure("vm_not_ready", `the connection broke (${errnoOf(error)})`);
  });
  if (line === null) throw new Failure("vm_unresponsive", `no answer came in ${timeoutMs / 1000} s`);
  return line;
}
