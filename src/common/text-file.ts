import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { legacyHookDecode } from "@exodus/bytes/encoding-lite.js";
import { errnoOf, Failure, messageOf } from "./failure.ts";

export const MAX_FILE_BYTES: number = 4 * 1024 * 1024;

/** What `decodeText` puts in place of bytes that are not UTF-8. It may stand in a comment, but not in a value. */
export const BAD_BYTE = "\ufffd";

const READ_ERRORS: Record<string, string> = {
  ENOENT: "there is no such file",
  EACCES: "permission to read it is denied",
};

export function tooLarge(name: string): Failure {
  return new Failure("config_error", `${name}: it is larger than the limit of ${MAX_FILE_BYTES / 2 ** 20} MiB`);
}

/** UTF-8, or the encoding that a byte-order mark names. */
export function decodeText(bytes: Uint8Array): string {
  return legacyHookDecode(bytes);
}

/** A pipe can keep its reader waiting for ever, so `allowPipe` is only for the input of a command that a person runs. */
export function readTextFile(path: string, { allowPipe = false } = {}): string {
  let bytes: Buffer;
  try {
    bytes = readUpTo(path, MAX_FILE_BYTES + 1, allowPipe);
  } catch (error) {
    throw new Failure("config_error", `${path}: ${READ_ERRORS[errnoOf(error) ?? ""] ?? messageOf(error)}`);
  }
  if (bytes.length > MAX_FILE_BYTES) throw tooLarge(path);
  const text = decodeText(bytes);
  if (!text.includes("\0")) return text;
  const cause = "it has zero bytes, so it is damaged, or is UTF-16 without a byte-order mark";
  throw new Failure("config_error", `${path}: ${cause}; save it as UTF-8`);
}

function readUpTo(path: string, limit: number, allowPipe: boolean): Buffer {
  const fd = openSync(path, constants.O_RDONLY | (allowPipe ? 0 : constants.O_NONBLOCK));
  try {
    const stats = fstatSync(fd);
    if (stats.isDirectory()) throw new Error("it is a folder, not a file");
    if (!stats.isFile() && !allowPipe) throw new Error("it is a pipe or a device; save its contents as a file");
    // Pages that are never written to cost no memory.
    const buffer = Buffer.allocUnsafe(limit);
    let length = 0;
    for (let count = 1; count > 0 && length < limit; length += count) count = readSync(fd, buffer.subarray(length));
    return buffer.subarray(0, length);
  } finally {
    closeSync(fd);
  }
}
