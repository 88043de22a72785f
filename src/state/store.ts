import {
  chmodSync,
  closeSync,
  existsSync,
  fsyncSync,
  linkSync,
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
import { errnoOf, Failure, messageOf, orNull } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { asciiJson } from "../common/text.ts";
import { decodeText } from "../common/text-file.ts";
import { type Journal, writeOrWarn } from "./journal.ts";
import { retryUntilSaved, WriteFailure } from "./save-later.ts";

const MAX_LINKS = 40;

/** A value that outlives a power cut. `save` is done when it returns, or it throws and changes nothing. */
export interface Store<T> {
  /** `replaced` gets each value that `refresh` finds later. */
  load(replaced?: (value: T) => void): T;
  save(value: T): void;
  /** Reads the file if another program has replaced it, as with a backup. Returns why it cannot be used, if so. */
  refresh?(): string | null;
}

export interface Format<T> {
  version: number;
  /** Of the file; 0640 by default. */
  mode?: number;
  empty(): T;
  /** Throws when the data is not of this format. */
  decode(data: Record<string, unknown>): T;
  encode(value: T): object;
  /** Recovers what it can from a damaged file's text. */
  salvage?(text: string): T;
}

/** A change that waits for room on the disk, and the text of the file that it is to replace. */
interface Unsaved {
  text: string;
  replaces: string | null;
}

interface FileStoreOptions {
  /** By path. It lets an unsaved change outlive the daemon. */
  unsaved?: Journal<Unsaved>;
  /** Called after `refresh` has found a new value. */
  changed?(): void;
}

/** Keeps a JSON file, and a second copy beside it in case the first is damaged. */
export class FileStore<T> implements Store<T> {
  private readonly path: string;
  private readonly copyPath: string;
  /** The file's text when it was last understood or written. Any other text is never overwritten. */
  private known: string | null = null;
  private unsaved: string | null = null;
  private replaced?: (value: T) => void;

  constructor(
    path: string,
    private readonly format: Format<T>,
    private readonly log: Log,
    private readonly options: FileStoreOptions = {},
  ) {
    this.path = followLinks(path);
    this.copyPath = `${this.path}.copy`;
  }

  load(replaced?: (value: T) => void): T {
    this.replaced = replaced;
    const unsaved = this.options.unsaved?.get(this.path);
    if (unsaved) {
      this.known = unsaved.replaces;
      this.saveLater(unsaved.text);
      return parse(this.path, unsaved.text, this.format);
    }
    const text = readIfThere(this.path);
    try {
      return text === null ? this.format.empty() : this.accept(text);
    } catch (error) {
      if (error instanceof Failure) throw error;
      return this.recover(text ?? "", messageOf(error));
    }
  }

  refresh(): string | null {
    try {
      const text = readIfThere(this.path);
      if (text === null || text === this.known) return null;
      if (this.unsaved !== null) throw new Error("it would undo a change that is not saved yet");
      const value = this.accept(text);
      this.log.info(`Read ${this.path}, which another program has replaced`);
      this.replaced?.(value);
      this.options.changed?.();
      return null;
    } catch (error) {
      return `${this.path} was replaced, but is not used and will be kept aside: ${messageOf(error)}`;
    }
  }

  save(value: T): void {
    this.write(this.textOf(value));
  }

  private textOf(value: T): string {
    return `${asciiJson({ version: this.format.version, ...this.format.encode(value) }, 2)}\n`;
  }

  private accept(text: string): T {
    const value = parse(this.path, text, this.format);
    this.known = text;
    return value;
  }

  private write(text: string, asideAs = "replaced"): void {
    const paths = [this.copyPath, this.path];
    try {
      mkdirSync(dirname(this.path), { recursive: true });
      // Both temporary files are written first, so that a full disk leaves both files as they were.
      for (const path of paths) {
        writeFileSync(`${path}.new`, text, { mode: 0o600 });
        chmodSync(`${path}.new`, this.format.mode ?? 0o640);
        sync(`${path}.new`);
      }
      this.keepAside(asideAs);
      for (const path of paths) renameSync(`${path}.new`, path);
      this.known = text;
      sync(dirname(this.path));
    } catch (error) {
      // The write's own error matters more than one from this.
      for (const path of paths) orNull(() => rmSync(`${path}.new`, { force: true }));
      throw new WriteFailure(this.path, error, () => this.saveLater(text));
    }
    if (this.unsaved === null) return;
    this.unsaved = null;
    writeOrWarn(this.log, () => this.options.unsaved?.delete(this.path));
    this.log.info(`Saved ${this.path}, now that it can be written`);
  }

  private saveLater(text: string): void {
    this.unsaved = text;
    writeOrWarn(this.log, () => this.options.unsaved?.set(this.path, { text, replaces: this.known }));
    retryUntilSaved(this.writeUnsaved);
  }

  private readonly writeUnsaved = (): void => {
    if (this.unsaved !== null) this.write(this.unsaved);
  };

  private keepAside(why: string): void {
    const text = readIfThere(this.path);
    if (text === null || text === this.known) return;
    let aside = `${this.path}.${why}-${new Date().toISOString().replaceAll(":", "")}`;
    while (existsSync(aside)) aside += "+";
    // Linked, not moved: a missing file would read as a fresh start.
    linkSync(this.path, aside);
    this.log.warn(`The ${why} file is kept as ${aside}`);
  }

  private recover(damaged: string, cause: string): T {
    const copy = readStoredOrNull(this.copyPath, this.format);
    const value = copy ?? this.format.salvage?.(damaged) ?? this.format.empty();
    const outcome = copy ? "Using the last good copy" : "There is no good copy, so check what was remembered in it";
    this.log.error(`${this.path} is damaged: ${cause}. ${outcome}.`);
    writeOrWarn(this.log, () => this.write(this.textOf(value), "damaged"));
    return value;
  }
}

/** For commands that must change nothing. Null when the file is missing, out of reach or damaged. */
export function readStoredOrNull<T>(path: string, format: Format<T>): T | null {
  return orNull(() => parse(path, decodeText(readFileSync(path)), format));
}

function parse<T>(path: string, text: string, format: Format<T>): T {
  const data: unknown = JSON.parse(text);
  if (!isRecord(data)) throw new Error("it does not hold a JSON object");
  if (typeof data.version === "number" && data.version > format.version) {
    const fix = "upgrade, or move the file away";
    throw new Failure("state_error", `${path} has format version ${data.version}, from a newer vhotplug: ${fix}`);
  }
  return format.decode(data);
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Renaming onto a symbolic link would replace the link and not its target. The target need not exist yet. */
export function followLinks(path: string, linksLeft: number = MAX_LINKS): string {
  const target = orNull(() => resolve(realpathSync(dirname(path)), readlinkSync(path)));
  return target === null || linksLeft === 0 ? path : followLinks(target, linksLeft - 1);
}

function readIfThere(path: string): string | null {
  try {
    return decodeText(readFileSync(path));
  } catch (error) {
    if (errnoOf(error) === "ENOENT" || errnoOf(error) === "ENOTDIR") return null;
    throw new Failure("state_error", `cannot read ${path}: ${messageOf(error)}`);
  }
}

/** A file or a folder. */
function sync(path: string): void {
  const fd = openSync(path, "r");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}
