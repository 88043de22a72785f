import { version } from "../../../package.json";
import { Failure, messageOf } from "../../common/failure.ts";
import { note, print, printJson } from "../output.ts";
import { CommandLine, UsageError } from "../parser/command-line.ts";
import { help, usage } from "../parser/help.ts";
import type { Values } from "../parser/syntax.ts";
import type { Command } from "./command.ts";
import { VHOTPLUGCLI } from "./commands.ts";
import { COMPLETE, complete } from "./completion.ts";
import { invocationOf } from "./connect.ts";
import { Unreachable } from "./connection.ts";

const FAILED = 1;
const BAD_USAGE = 2;

/** Resolves to the exit code. */
export async function main(words: string[]): Promise<number> {
  const line = new CommandLine(VHOTPLUGCLI);
  try {
    return words[0] === COMPLETE ? await complete(VHOTPLUGCLI, words.slice(1)) : await run(line, words);
  } catch (error) {
    if (!(error instanceof UsageError)) return report(error, line.command, line.values);
    note("ERROR", error.message);
    process.stderr.write(`usage: ${usage(line.path)}\nAdd --help for more.\n`);
    return BAD_USAGE;
  }
}

async function run(line: CommandLine<Command>, words: string[]): Promise<number> {
  for (const word of words) line.read(word);
  if (line.values.help) print(...help(line.path));
  else if (line.values.version) print(version);
  else {
    line.finish();
    return (await line.command.run?.(invocationOf(line.values))) ?? 0;
  }
  return 0;
}

function report(error: unknown, { goal }: Command, { json }: Values): number {
  const refused = error instanceof Failure;
  if (json) {
    const code = refused ? error.code : error instanceof Unreachable ? "unreachable" : "bad_request";
    printJson({ result: "failed", error: messageOf(error), code, ...(refused && error.details) });
  }
  const message = refused ? `Failed to ${goal}: ${error.message}` : messageOf(error);
  // The problems of a config come one per line.
  for (const part of refused && error.code === "config_error" ? message.split("\n") : [message]) note("ERROR", part);
  return FAILED;
}
