import { Failure } from "../common/failure.ts";
import { printable } from "../common/text.ts";
import { VHOTPLUG } from "./commands/commands.ts";
import { exitAfter } from "./output.ts";
import { CommandLine, UsageError } from "./parser/command-line.ts";

/** Anything but these two kinds of error is a bug, and keeps its stack trace. */
function report(error: unknown): number {
  let lines: string[];
  if (error instanceof UsageError) lines = [`error: ${error.message}`, "Run it with --help for the options."];
  else if (error instanceof Failure) lines = error.message.split("\n");
  else throw error;
  for (const line of lines) process.stderr.write(`${printable(line)}\n`);
  return 1;
}

void exitAfter(new CommandLine(VHOTPLUG).run(process.argv.slice(2)).catch(report));
