import { mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";

const FORMAT_VERSION = 1;

/**
 * Notes that must outlive the daemon but not the boot: what was changed on the host, and what is where.
 * A write is done when the call returns, or it throws and changes nothing.
 */
export interface Journal<T> {
  get(key: string): T | undefined;
  set(key: string, value: T): void;
  delete(key: string): void;
  entries(): [string, T][];
}

export type OpenJournal = <T>(name: string) => Journal<T>;

/** Keeps each journal as one file in `directory`, which belongs on a file system that a boot empties. */
export function journalsIn(directory: string, log: Log): OpenJournal {
  const opened = new Map<string, Journal<unknown>>();
  return <T>(name: string): Journal<T> => {
    const journal = opened.get(name) ?? new FileJournal(directory, name, log);
    opened.set(name, journal);
    return journal as Journal<T>;
  };
}

class FileJournal<T> implements Journal<T> {
  private readonly path: string;
  private values: Map<string, T>;

  constructor(
    private readonly directory: string,
    name: string,
    log: Log,
  ) {
    this.path = join(directory, `${encodeURIComponent(name)}.json`);
    this.values = readEntries(this.path, log);
  }

  get(key: string): T | undefined {
    return this.values.get(key);
  }

  set(key: string, value: T): void {
    this.store(new Map(this.values).set(key, value));
  }

  delete(key: string): void {
    const values = new Map(this.values);
    if (values.delete(key)) this.store(values);
  }

  entries(): [string, T][] {
    return [...this.values];
  }

  private store(values: Map<string, T>): void {
    const draft = `${this.path}.new`;
    try {
      mkdirSync(this.directory, { recursive: true, mode: 0o700 });
      writeFileSync(draft, JSON.stringify({ version: FORMAT_VERSION, entries: [...values] }), { mode: 0o600 });
      renameSync(draft, this.path);
    } catch (error) {
      throw new Failure("state_error", `cannot write ${this.path}: ${messageOf(error)}`);
    }
    this.values = values;
  }
}

function readEntries<T>(path: string, log: Log): Map<string, T> {
  try {
    const file = JSON.parse(readFileSync(path, "utf8")) as { version: number; entries: [string, T][] };
    if (file.version !== FORMAT_VERSION) throw new Error(`its format version is ${file.version}`);
    return new Map(file.entries);
  } catch (error) {
    if (errnoOf(error) !== "ENOENT") log.warn(`Cannot use ${path}: ${messageOf(error)}`);
    return new Map();
  }
}
