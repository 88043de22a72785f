// The command line of `vhotplugcli`.
import { HOST_CID } from "../../api/access/access.ts";
import { Failure, messageOf } from "../../common/failure.ts";
import { DEFAULT_SOCKET } from "../../model/config.ts";
import { note, print, printJson } from "../output.ts";
import { CommandLine, UsageError } from "../parser/command-line.ts";
import { type Command, usage, type Values, WHOLE_NUMBER } from "../parser/syntax.ts";
import { COMPLETE, complete, SCRIPTS } from "./completion.ts";
import { DEFAULT_HOST, DEFAULT_PORT, Unreachable } from "./connection.ts";
import { DAEMON_COMMANDS, STATUS } from "./daemon-commands.ts";
import { DEVICE_COMMANDS } from "./device-commands.ts";
import { PEERS } from "./peer-commands.ts";
import { VMM } from "./vmm-commands.ts";

const FAILED = 1;
const BAD_USAGE = 2;
/** As with env(1) and timeout(1), so that it is not taken for the wrapped command's own failure. */
const WRAPPER_FAILED = 125;

const COMPLETION: Command = {
  name: "completion",
  summary: "Print a completion script for a shell",
  operand: { name: "SHELL", summary: "bash, zsh or fish", required: true, choices: Object.keys(SCRIPTS) },
  run: async ({ operand }) => print(...(SCRIPTS[operand as string] as string).split("\n")),
};

export const VHOTPLUGCLI: Command = {
  name: "vhotplugcli",
  summary: "Control a running vhotplug daemon",
  flags: [
    {
      name: "transport",
      short: "t",
      summary: "How to reach the daemon (default: unix, or vsock in a VM without a local daemon)",
      value: { name: "TRANSPORT", choices: ["unix", "tcp", "vsock"] },
    },
    {
      name: "path",
      short: "u",
      summary: `The Unix socket (default: ${DEFAULT_SOCKET})`,
      value: { name: "PATH", source: "file" },
    },
    { name: "host", short: "s", summary: `The TCP host (default: ${DEFAULT_HOST})`, value: { name: "HOST" } },
    { name: "net-port", short: "p", summary: `The TCP or vsock port (default: ${DEFAULT_PORT})`, value: WHOLE_NUMBER },
    {
      name: "cid",
      short: "c",
      summary: `The daemon's vsock CID (default: ${HOST_CID}, the host)`,
      value: WHOLE_NUMBER,
    },
    {
      name: "token-file",
      summary: "A file with the API token (default: the variable VHOTPLUG_TOKEN)",
      value: { name: "PATH", source: "file" },
    },
    { name: "json", summary: "Print the daemon's replies and events as JSON" },
    { name: "debug", short: "d", summary: "Show what is sent and received" },
    { name: "no-debug", summary: "Cancel an earlier --debug" },
    { name: "version", summary: "Print the version" },
    { name: "help", short: "h", summary: "Show help for a command" },
  ],
  commands: [STATUS, ...DEVICE_COMMANDS, VMM, PEERS, ...DAEMON_COMMANDS, COMPLETION],
  otherProgram: {
    name: "vhotplug",
    commands: ["check", "explain", "init", "import", "doctor", "release", "restore", "guest"],
  },
};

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

function report(error: unknown, { goal, wrapsCommand }: Command, { json }: Values): number {
  const refused = error instanceof Failure;
  if (json) {
    const code = refused ? error.code : error instanceof Unreachable ? "unreachable" : "bad_request";
    printJson({ result: "failed", error: messageOf(error), code, ...(refused && error.details) });
  }
  const message = refused ? `Failed to ${goal}: ${error.message}` : messageOf(error);
  // The problems of a config come one per line.
  for (const part of refused && error.code === "config_error" ? message.split("\n") : [message]) note("ERROR", part);
  return wrapsCommand ? WRAPPER_FAILED : FAILED;
}
