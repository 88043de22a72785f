// Lines on a non-blocking socket that the kernel will take over, so that nothing may be read ahead.
import { readSync } from "node:fs";
import { errnoOf } from "../common/failure.ts";
import { sendMessage } from "../linux/fd-passing.ts";
import { watchReadable } from "../linux/poll.ts";

export const MAX_LINE_BYTES = 64;

export class LineError extends Error {
  constructor(
    readonly reason: "closed" | "silent" | "too long",
    message: string,
  ) {
    super(message);
  }
}

/** A line always fits into the buffer of a new socket. */
export function sendLine(fd: number, line: string): void {
  try {
    sendMessage(fd, Buffer.from(`${line}\n`), []);
  } catch (error) {
    throw connectionBroke(error);
  }
}

/** The next line, without its newline. The timeout is for the whole of it. */
export function readLine(fd: number, timeoutMs: number): Promise<string> {
  return new Promise((resolve, reject) => {
    const bytes: number[] = [];
    const tryRead = (isLastChance: boolean): void => {
      try {
        if (readUpToNewline(fd, bytes)) resolve(String.fromCharCode(...bytes));
        else if (isLastChance) reject(new LineError("silent", `no answer came in ${timeoutMs / 1000} s`));
        else return;
      } catch (error) {
        reject(error instanceof LineError ? error : connectionBroke(error));
      }
      clearTimeout(timer);
      watch.close();
    };
    const watch = watchReadable(fd, () => tryRead(false));
    const timer = setTimeout(() => tryRead(true), timeoutMs);
  });
}

/** False when the rest has yet to arrive. */
function readUpToNewline(fd: number, bytes: number[]): boolean {
  const byte = Buffer.alloc(1);
  while (bytes.length < MAX_LINE_BYTES) {
    try {
      if (readSync(fd, byte) === 0) throw new LineError("closed", "the connection was closed");
    } catch (error) {
      if (errnoOf(error) === "EAGAIN") return false;
      throw error;
    }
    if (byte.toString() === "\n") return true;
    bytes.push(byte.readUInt8());
  }
  throw new LineError("too long", `a line is longer than ${MAX_LINE_BYTES} bytes`);
}

function connectionBroke(error: unknown): LineError {
  return new LineError("closed", `the connection broke (${errnoOf(error)})`);
}
