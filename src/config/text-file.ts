import { closeSync, openSync, readSync } from "node:fs";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";

export const MAX_FILE_BYTES: number = 4 * 1024 * 1024;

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
  const damage = isValid(bytes, encoding) ? text.indexOf("\0") : text.indexOf("\ufffd");
  if (damage < 0) return text;
  const lines = text.slice(0, damage).split("\n");
  const place = `${path}:${lines.length}:${(lines.at(-1)?.length ?? 0) + 1}`;
  throw new Failure("config_error", `${place}: error: this is not UTF-8 or UTF-16 text; save the file as UTF-8`);
}

function readUpTo(path: string, limit: number): Buffer {
  const fd = openSync(path, "r");
  try {
    // Pages that are never written to cost no memory.
    const buffer = Buffer.allocUnsafe(limit);
    let length = 0;
    for (let count = -1; count !== 0 && length < limit; length += count) {
      count = readSync(fd, buffer, length, limit - length, null);
    }
    return buffer.subarray(0, length);
  } finally {
    closeSync(fd);
  }
}

/** Without a mark, the first character tells: it is ASCII in any JSON or YAML that we take. */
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
