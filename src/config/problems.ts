import { Failure } from "../common/failure.ts";
import { printable } from "../common/text.ts";

const MAX_LISTED = 100;

type Severity = "error" | "warning";

interface Problem {
  severity: Severity;
  offset: number;
  message: string;
}

/** Collects what is wrong with one file, so that all of it is told at once. Places are offsets into the text. */
export class Problems {
  failed = false;
  /** Whether a `fault` is an error. */
  pedantic = false;
  /** Whether a `slip` is an error. */
  refusesSlips = false;
  private readonly found: Problem[] = [];

  constructor(
    private readonly fileName: string,
    private readonly text: string,
  ) {}

  /** An empty list for the same file. */
  afresh(): Problems {
    return new Problems(this.fileName, this.text);
  }

  error(offset: number, message: string): void {
    this.failed = true;
    this.found.push({ severity: "error", offset, message });
  }

  warn(offset: number, message: string): void {
    this.found.push({ severity: "warning", offset, message });
  }

  /** For a mistake that the Python tool ran with: it must not keep the daemon from starting. */
  fault(offset: number, message: string): void {
    this[this.pedantic ? "error" : "warn"](offset, message);
  }

  /** For a mistake that leaves the meaning in doubt. A start goes on, and takes the reading that grants least. */
  slip(offset: number, message: string): void {
    this[this.refusesSlips ? "error" : "warn"](offset, message);
  }

  warnings(): string[] {
    return this.lines("warning");
  }

  /** Has the warnings too, as a misspelt key often explains an error. */
  failure(): Failure {
    return new Failure("config_error", [...this.lines("error"), ...this.lines("warning")].join("\n"));
  }

  private lines(severity: Severity): string[] {
    const problems = this.found.filter((problem) => problem.severity === severity).sort((a, b) => a.offset - b.offset);
    const lines = problems
      .slice(0, MAX_LISTED)
      .map(({ offset, message }) => printable(`${this.fileName}:${this.position(offset)}: ${severity}: ${message}`));
    const unlisted = problems.length - MAX_LISTED;
    // A value that aliases repeat has its problem found once for each use.
    return [...new Set(lines), ...(unlisted > 0 ? [`${this.fileName}: and ${unlisted} more ${severity}s`] : [])];
  }

  private position(offset: number): string {
    let line = 1;
    let start = 0;
    for (let end = this.text.indexOf("\n"); end >= 0 && end < offset; end = this.text.indexOf("\n", start)) {
      line++;
      start = end + 1;
    }
    return `${line}:${offset - start + 1}`;
  }
}

/** A value from the file, fit for a message. */
export function quote(value: unknown): string {
  const text = JSON.stringify(value);
  return text.length > 80 ? `${text.slice(0, 77)}...` : text;
}
