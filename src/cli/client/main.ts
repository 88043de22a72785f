import { Failure, messageOf } from "../../common/failure.ts";
import { note, printJson } from "../output.ts";
import { CommandLine, UsageError } from "../parser/command-line.ts";
import { usage } from "../parser/help.ts";
import type { Command, Values } from "../parser/syntax.ts";
import { VHOTPLUGCLI } from "./commands.ts";
import { COMPLETE, complete } from "./completion.ts";
import { Unreachable } from "./connection.ts";

const FAILED = 1;
const BAD_USAGE = 2;

/** Resolves to the exit code. */
export async function main(words: string[]): Promise<number> {
  const line = new CommandLine(VHOTPLUGCLI);
  try {
    return words[0] === COMPLETE ? await complete(VHOTPLUGCLI, words.slice(1)) : await line.run(words);
  } catch (error) {
    if (!(error instanceof UsageError)) return report(error, line.command, line.values);
    note("ERROR", error.message);
    process.stderr.write(`usage: ${usage(line.path)}\nAdd --help for more.\n`);
    return BAD_USAGE;
  }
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
