import { errnoOf } from "../common/failure.ts";
import { asciiJson, printable } from "../common/text.ts";

/** Results go to stdout. Every line may quote a device, so every line is escaped. */
export function print(...lines: string[]): void {
  if (lines.length > 0) process.stdout.write(`${lines.map(printable).join("\n")}\n`);
}

export function printJson(value: unknown): void {
  process.stdout.write(`${asciiJson(value)}\n`);
}

/** Messages go to stderr, in the Python tool's form. */
export function note(level: "DEBUG" | "INFO" | "WARNING" | "ERROR", message: string): void {
  process.stderr.write(`${level} ${printable(message)}\n`);
}

/** Lines up the columns. */
export function table(rows: readonly string[][]): string[] {
  const cells = rows.map((row) => row.map(printable));
  const width = (column: number): number => Math.max(...cells.map((row) => row[column]?.length ?? 0));
  const widths = cells[0]?.map((_, column) => width(column)) ?? [];
  return cells.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join("  ")
      .trimEnd(),
  );
}

/** Ends the process with the code that `work` gives, whatever is left, such as a connection that timed out. */
export async function exitAfter(work: Promise<number>): Promise<void> {
  // A reader such as `head` may leave early.
  process.stdout.on("error", (error) => process.exit(errnoOf(error) === "EPIPE" ? undefined : 1));
  process.exitCode = await work;
  // Output to a pipe is written in the background, and must not be cut short.
  process.stdout.write("", () => process.stderr.write("", () => process.exit()));
}
