import { appendFileSync, mkdirSync, readFileSync, renameSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { parseJson } from "../common/text.ts";

/** A file of this size is merged into the older one, which is then cut to this size too. */
export const MAX_HISTORY_BYTES = 1024 * 1024;
/** Long enough for a new device to reach its VM first. */
const WRITE_DELAY_MS = 250;
const MAX_UNWRITTEN = 1000;

/** The latest entries of a record, one on each line. Only those that are not written yet take up memory. */
export class HistoryFile<T> {
  private unwritten: T[] = [];
  private timer: NodeJS.Timeout | undefined;
  private hasFailed = false;

  constructor(
    private readonly path: string,
    private readonly isEntry: (value: unknown) => value is T,
    private readonly log: Log,
    /** The subjects that have the most entries lose theirs first, so a busy one cannot push out a quiet one's. */
    private readonly subjectOf: (entry: T) => string,
  ) {}

  add(entry: T): void {
    if (this.unwritten.push(entry) > MAX_UNWRITTEN) this.unwritten.shift();
    this.timer ??= setTimeout(() => this.flush(), WRITE_DELAY_MS).unref();
  }

  /** Oldest first, without the lines that are damaged. */
  read(): T[] {
    return [...this.written(), ...this.unwritten];
  }

  /** What cannot be written now goes along with the next entry. */
  flush(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.unwritten.length === 0) return;
    try {
      mkdirSync(dirname(this.path), { recursive: true });
      const size = statSync(this.path, { throwIfNoEntry: false })?.size ?? 0;
      if (size >= MAX_HISTORY_BYTES) this.rotate();
      appendFileSync(this.path, this.unwritten.map(lineOf).join(""), { mode: 0o600 });
      this.unwritten = [];
    } catch (error) {
      if (!this.hasFailed) this.log.warn(`Cannot write ${this.path}: ${messageOf(error)}`);
    }
    this.hasFailed = this.unwritten.length > 0;
  }

  private written(): T[] {
    const lines = [`${this.path}.old`, this.path].flatMap((path) => textOf(path).split("\n"));
    return lines.filter(Boolean).map(parseJson).filter(this.isEntry);
  }

  private rotate(): void {
    const counts = new Map<string, number>();
    const newestFirst = this.written()
      .reverse()
      .map((entry) => {
        const subject = this.subjectOf(entry);
        const rank = counts.get(subject) ?? 0;
        counts.set(subject, rank + 1);
        return { line: lineOf(entry), rank };
      });
    let room = MAX_HISTORY_BYTES;
    for (const one of newestFirst.toSorted((a, b) => a.rank - b.rank)) {
      room -= Buffer.byteLength(one.line);
      if (room < 0) one.line = "";
    }
    const kept = newestFirst.reverse().map(({ line }) => line);
    // First, since it makes room on a full disk.
    renameSync(this.path, `${this.path}.old`);
    writeFileSync(`${this.path}.new`, kept.join(""), { mode: 0o600 });
    renameSync(`${this.path}.new`, `${this.path}.old`);
  }
}

/** The newline comes first, so that a line that a power cut tore takes no other with it. */
function lineOf(entry: unknown): string {
  return `\n${JSON.stringify(entry)}`;
}

function textOf(path: string): string {
  try {
    return readFileSync(path, "utf8").replace(/^\uFEFF/, "");
  } catch (error) {
    if (errnoOf(error) === "ENOENT" || errnoOf(error) === "ENOTDIR") return "";
    throw new Failure("state_error", `cannot read ${path}: ${messageOf(error)}`);
  }
}
