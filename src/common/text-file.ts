import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { errnoOf, Failure, messageOf } from "./failure.ts";

export const MAX_FILE_BYTES: number = 4 * 1024 * 1024;

/** How long a named pipe may be without a writer. A plain open would wait for ever, and the daemon with it. */
const WRITER_TIMEOUT_MS = 1000;
const PIPE_PAUSE_MS = 2;

const READ_ERRORS: Record<string, string> = {
  ENOENT: "there is no such file",
  EACCES: "permission to read it is denied",
  EISDIR: "it is a folder, not a file",
};

export function tooLarge(name: string): Failure {
  return new Failure("config_error", `${name}: it is larger than the limit of ${MAX_FILE_BYTES / 2 ** 20} MiB`);
}

/** Reads UTF-8 or UTF-16, with or without a byte-order mark, from a file or a pipe. */
export function readTextFile(path: string): string {
  let bytes: Buffer;
  try {
    bytes = readUpTo(path, MAX_FILE_BYTES + 1);
  } catch (error) {
    throw new Failure("config_error", `${path}: ${READ_ERRORS[errnoOf(error) ?? ""] ?? messageOf(error)}`);
  }
  if (bytes.length > MAX_FILE_BYTES) throw tooLarge(path);
  const encoding = encodingOf(bytes);
  const text = new TextDecoder(encoding).decode(bytes);
  const badIndex = isValid(bytes, encoding) ? text.indexOf("\0") : text.indexOf("\ufffd");
  if (badIndex < 0) return text;
  const lines = text.slice(0, badIndex).split("\n");
  const place = `${path}:${lines.length}:${(lines.at(-1)?.length ?? 0) + 1}`;
  throw new Failure("config_error", `${place}: error: this is not UTF-8 or UTF-16 text; save the file as UTF-8`);
}

function readUpTo(path: string, limit: number): Buffer {
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const deadline = fstatSync(fd).isFIFO() ? Date.now() + WRITER_TIMEOUT_MS : 0;
    // Pages that are never written to cost no memory.
    const buffer = Buffer.allocUnsafe(limit);
    let length = 0;
    while (length < limit) {
      const count = readIfReady(fd, buffer.subarray(length));
      if (count) length += count;
      else if (count === 0 && (length > 0 || deadline === 0)) break;
      else if (count === 0 && Date.now() > deadline) throw new Error("it is a pipe, and nothing writes to it");
      else Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, PIPE_PAUSE_MS);
    }
    return buffer.subarray(0, length);
  } finally {
    closeSync(fd);
  }
}

/** Null when a pipe's writer has more to come. */
function readIfReady(fd: number, buffer: Buffer): number | null {
  try {
    return readSync(fd, buffer);
  } catch (error) {
    if (errnoOf(error) === "EAGAIN") return null;
    throw error;
  }
}

/** Without a byte-order mark, the first character shows the encoding, since a config starts with an ASCII one. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le";
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8";
}

function isValid(bytes: Buffer, encoding: string): boolean {
  try {
    new TextDecoder(encoding, { fatal: true }).decode(bytes);
    return true;
  } catch {
    return false;
  }
}
