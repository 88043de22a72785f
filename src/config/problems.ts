import { Failure } from "../common/failure.ts";
import { hex, printable } from "../common/text.ts";

export const MAX_LISTED = 100;
const UPGRADE =
  "if you come from vhotplug 2, which ran with such mistakes: to upgrade, correct each one as its line says";

type Severity = "error" | "warning";

interface Problem {
  severity: Severity;
  offset: number;
  message: string;
}

/** Collects what is wrong with one file, so that all of it is told at once. Places are offsets into the text. */
export class Problems {
  failed = false;
  private needsUpgrade = false;
  private readonly found: Problem[] = [];

  constructor(
    private readonly fileName: string,
    private readonly text: string,
  ) {}

  error(offset: number, message: string): void {
    this.failed = true;
    this.found.push({ severity: "error", offset, message });
  }

  warn(offset: number, message: string): void {
    this.found.push({ severity: "warning", offset, message });
  }

  /** An error that version 2 started with, so that the failure must say how to upgrade. */
  refuse(offset: number, message: string): void {
    this.needsUpgrade = true;
    this.error(offset, message);
  }

  /** An error that ends the reading. */
  fatal(offset: number, message: string): Failure {
    this.error(offset, message);
    return this.failure();
  }

  warnings(): string[] {
    return this.lines("warning");
  }

  /** Has the warnings too, as a misspelt key often explains an error. */
  failure(): Failure {
    const note = this.needsUpgrade ? [printable(`${this.fileName}: note: ${UPGRADE}`)] : [];
    return new Failure("config_error", [...this.lines("error"), ...this.lines("warning"), ...note].join("\n"));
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

/** Such as U+00A0. */
export function codePoint(character: string): string {
  return `U+${hex(character.codePointAt(0) ?? 0, 4).toUpperCase()}`;
}

/** A value from the file, fit for a message. */
export function quote(value: unknown): string {
  const text = JSON.stringify(value);
  return text.length > 80 ? `${text.slice(0, 77)}...` : text;
}
