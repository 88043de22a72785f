import { appendFileSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { errnoOf, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { retryUntilSaved, WriteFailure, writeEventually } from "./save-later.ts";

const HEADER = JSON.stringify({ version: 1 });
/** After this many appended lines, the file is written anew without the outdated ones. */
const MAX_APPENDS = 200;

/**
 * Records that must survive a restart of the daemon but not a reboot: what was changed on the host, and what is where.
 * A write is done when the call returns, or it throws and changes nothing.
 */
export interface Journal<T> {
  get(key: string): T | undefined;
  set(key: string, value: T): void;
  delete(key: string): void;
  entries(): [string, T][];
}

export type OpenJournal = <T>(name: string) => Journal<T>;

/** For a note about something that has happened already. If the write fails, the note counts and is saved later. */
export function writeOrWarn(log: Log, write: () => void): void {
  try {
    writeEventually(write);
  } catch (error) {
    log.warn(messageOf(error));
  }
}

/** A key with its new value, or alone when it was deleted. */
type Change<T> = [string, T] | [string];

/** Keeps each journal as one file in `directory`, which belongs on a file system that a boot empties. */
export function journalsIn(directory: string, log: Log): OpenJournal {
  const opened = new Map<string, Journal<unknown>>();
  return <T>(name: string): Journal<T> => {
    const journal = opened.get(name) ?? new FileJournal(directory, name, log);
    opened.set(name, journal);
    return journal as Journal<T>;
  };
}

/** One line per change, so that the time to attach a device does not grow with what is stored. */
class FileJournal<T> implements Journal<T> {
  private readonly path: string;
  private readonly values = new Map<string, T>();
  /** Zero while the file cannot be trusted to end in a whole line. */
  private appendsLeft = 0;

  constructor(
    private readonly directory: string,
    name: string,
    log: Log,
  ) {
    this.path = join(directory, `${encodeURIComponent(name)}.jsonl`);
    try {
      this.replay(readFileSync(this.path, "utf8"));
    } catch (error) {
      if (errnoOf(error) !== "ENOENT") log.warn(`Cannot use all of ${this.path}: ${messageOf(error)}`);
    }
  }

  get(key: string): T | undefined {
    return this.values.get(key);
  }

  set(key: string, value: T): void {
    this.store([key, value]);
  }

  delete(key: string): void {
    if (this.values.has(key)) this.store([key]);
  }

  entries(): [string, T][] {
    return [...this.values];
  }

  private replay(text: string): void {
    // What follows the last newline is a write that never finished.
    const [header, ...changes] = text.split("\n").slice(0, -1);
    if (header !== HEADER) throw new Error("its format is not one that this version knows");
    for (const line of changes) this.apply(JSON.parse(line) as Change<T>);
  }

  private apply(change: Change<T>): void {
    if (change.length === 2) this.values.set(...change);
    else this.values.delete(change[0]);
  }

  private store(change: Change<T>): void {
    try {
      if (this.appendsLeft === 0) this.rewrite(change);
      else this.append(change);
    } catch (error) {
      this.appendsLeft = 0;
      throw new WriteFailure(this.path, error, () => {
        this.apply(change);
        retryUntilSaved(this.rewrite);
      });
    }
    this.apply(change);
  }

  private append(change: Change<T>): void {
    appendFileSync(this.path, `${JSON.stringify(change)}\n`, { mode: 0o600 });
    this.appendsLeft--;
  }

  private readonly rewrite = (...changes: Change<T>[]): void => {
    const lines = [...this.values, ...changes].map((entry) => `${JSON.stringify(entry)}\n`);
    mkdirSync(this.directory, { recursive: true, mode: 0o700 });
    writeFileSync(`${this.path}.new`, `${HEADER}\n${lines.join("")}`, { mode: 0o600 });
    renameSync(`${this.path}.new`, this.path);
    this.appendsLeft = MAX_APPENDS;
  };
}
