import {
  closeSync,
  fchmodSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readFileSync,
  readlinkSync,
  realpathSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { dirname, resolve } from "node:path";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";

const FILE_MODE = 0o640;
const MAX_LINKS = 40;

/** A value that outlives a power cut. `save` is done when it returns, or it throws and changes nothing. */
export interface Store<T> {
  load(): T;
  save(value: T): void;
}

export interface Format<T> {
  version: number;
  empty(): T;
  /** Throws when the data is not of this format. */
  decode(data: Record<string, unknown>): T;
  encode(value: T): object;
  /** Recovers what it can from a damaged file's text. */
  salvage?(text: string): T;
}

export function memoryStore<T>(format: Format<T>): Store<T> {
  let stored = format.empty();
  return {
    load: () => stored,
    save: (value) => {
      stored = value;
    },
  };
}

/** Keeps a JSON file, and a second copy beside it in case the first is damaged. */
export class FileStore<T> implements Store<T> {
  private readonly path: string;
  private readonly copyPath: string;

  constructor(
    path: string,
    private readonly format: Format<T>,
    private readonly log: Log,
  ) {
    this.path = followLinks(path);
    this.copyPath = `${this.path}.copy`;
  }

  load(): T {
    const bytes = readIfThere(this.path);
    if (bytes === null) return this.format.empty();
    try {
      return this.parse(bytes);
    } catch (error) {
      if (error instanceof Failure) throw error;
      return this.recover(bytes, messageOf(error));
    }
  }

  save(value: T): void {
    const text = `${JSON.stringify({ version: this.format.version, ...this.format.encode(value) }, null, 2)}\n`;
    const paths = [this.copyPath, this.path];
    try {
      mkdirSync(dirname(this.path), { recursive: true });
      // Both temporary files are written first, so that a full disk leaves both files as they were.
      for (const path of paths) writeSynced(`${path}.new`, text);
      for (const path of paths) renameSync(`${path}.new`, path);
      syncFolder(dirname(this.path));
    } catch (error) {
      for (const path of paths) discard(`${path}.new`);
      throw new Failure("state_error", `cannot write ${this.path}: ${messageOf(error)}`);
    }
  }

  private parse(bytes: Buffer): T {
    const data: unknown = JSON.parse(decodeText(bytes));
    if (!isRecord(data)) throw new Error("it does not hold a JSON object");
    if (typeof data.version === "number" && data.version > this.format.version) {
      throw new Failure(
        "state_error",
        `${this.path} has format version ${data.version}, from a newer vhotplug: upgrade, or move the file away`,
      );
    }
    return this.format.decode(data);
  }

  private recover(damaged: Buffer, cause: string): T {
    const copy = this.readCopy();
    const value = copy ?? this.format.salvage?.(decodeText(damaged)) ?? this.format.empty();
    const outcome = copy ? "Using the last good copy" : "There is no good copy, so check what was remembered in it";
    this.log.error(`${this.path} is damaged: ${cause}. ${outcome}.`);
    const backupPath = `${this.path}.damaged-${new Date().toISOString().replaceAll(":", "")}`;
    try {
      // Copied, not moved: a missing file would read as a fresh start.
      writeSynced(backupPath, damaged);
      this.save(value);
      this.log.warn(`The damaged file is kept as ${backupPath}`);
    } catch (error) {
      this.log.error(`Cannot replace the damaged file: ${messageOf(error)}`);
    }
    return value;
  }

  private readCopy(): T | null {
    try {
      return this.parse(readFileSync(this.copyPath));
    } catch {
      return null;
    }
  }
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Renaming onto a symbolic link would replace the link and not its target. The target need not exist yet. */
export function followLinks(path: string, linksLeft: number = MAX_LINKS): string {
  try {
    return linksLeft > 0 ? followLinks(resolve(realpathSync(dirname(path)), readlinkSync(path)), linksLeft - 1) : path;
  } catch {
    return path;
  }
}

function decodeText(bytes: Buffer): string {
  const encoding = bytes[0] === 0xff ? "utf-16le" : bytes[0] === 0xfe ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding).decode(bytes);
}

function readIfThere(path: string): Buffer | null {
  try {
    return readFileSync(path);
  } catch (error) {
    if (errnoOf(error) === "ENOENT" || errnoOf(error) === "ENOTDIR") return null;
    throw new Failure("state_error", `cannot read ${path}: ${messageOf(error)}`);
  }
}

function writeSynced(path: string, content: string | Buffer): void {
  const file = openSync(path, "w", FILE_MODE);
  try {
    fchmodSync(file, FILE_MODE);
    writeFileSync(file, content);
    fsyncSync(file);
  } finally {
    closeSync(file);
  }
}

function syncFolder(path: string): void {
  const folder = openSync(path, "r");
  try {
    fsyncSync(folder);
  } finally {
    closeSync(folder);
  }
}

function discard(path: string): void {
  try {
    rmSync(path, { force: true });
  } catch {
    // The caller reports the write's own error, which matters more.
  }
}
