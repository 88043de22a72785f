import { appendFileSync, mkdirSync, readFileSync, renameSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { parseJson } from "../common/text.ts";

/** A file of this size takes the place of the older one, and a new one begins. */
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
  ) {}

  add(entry: T): void {
    if (this.unwritten.push(entry) > MAX_UNWRITTEN) this.unwritten.shift();
    this.timer ??= setTimeout(() => this.flush(), WRITE_DELAY_MS).unref();
  }

  /** Oldest first, without the lines that are damaged. */
  read(): T[] {
    const lines = [`${this.path}.old`, this.path].flatMap((path) => textOf(path).split("\n"));
    return [...lines.filter(Boolean).map(parseJson).filter(this.isEntry), ...this.unwritten];
  }

  /** What cannot be written now goes along with the next entry. */
  flush(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.unwritten.length === 0) return;
    try {
      mkdirSync(dirname(this.path), { recursive: true });
      const size = statSync(this.path, { throwIfNoEntry: false })?.size ?? 0;
      if (size >= MAX_HISTORY_BYTES) renameSync(this.path, `${this.path}.old`);
      // The newline comes first, so that a line that a power cut tore takes no other with it.
      appendFileSync(this.path, this.unwritten.map((entry) => `\n${JSON.stringify(entry)}`).join(""), { mode: 0o600 });
      this.unwritten = [];
    } catch (error) {
      if (!this.hasFailed) this.log.warn(`Cannot write ${this.path}: ${messageOf(error)}`);
    }
    this.hasFailed = this.unwritten.length > 0;
  }
}

function textOf(path: string): string {
  try {
    return readFileSync(path, "utf8").replace(/^\uFEFF/, "");
  } catch (error) {
    if (errnoOf(error) === "ENOENT" || errnoOf(error) === "ENOTDIR") return "";
    throw new Failure("state_error", `cannot read ${path}: ${messageOf(error)}`);
  }
}
