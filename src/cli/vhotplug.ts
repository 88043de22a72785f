import { version } from "../../package.json";
import { errnoOf, Failure } from "../common/failure.ts";
import { printable } from "../common/text.ts";
import { VHOTPLUG } from "./commands/commands.ts";
import { print } from "./output.ts";
import { CommandLine, UsageError } from "./parser/command-line.ts";
import { help } from "./parser/help.ts";

/** Resolves to the exit code. */
async function run(words: string[]): Promise<number> {
  const line = new CommandLine(VHOTPLUG);
  for (const word of words) line.read(word);
  if (line.values.help) print(...help(line.path));
  else if (line.values.version) print(version);
  else {
    line.finish();
    return line.command.run?.(line.values) ?? 0;
  }
  return 0;
}

/** Anything but these two kinds of error is a bug, and keeps its stack trace. */
function report(error: unknown): number {
  let lines: string[];
  if (error instanceof UsageError) lines = [`error: ${error.message}`, "Run it with --help for the options."];
  else if (error instanceof Failure) lines = error.message.split("\n");
  else throw error;
  for (const line of lines) process.stderr.write(`${printable(line)}\n`);
  return 1;
}

/** Output to a pipe is written in the background, and must not be cut short. */
function exit(exitCode: number): void {
  process.stdout.write("", () => process.stderr.write("", () => process.exit(exitCode)));
}

// A reader such as `head` may leave early.
process.stdout.on("error", (error) => process.exit(errnoOf(error) === "EPIPE" ? 0 : 1));

void run(process.argv.slice(2)).catch(report).then(exit);
