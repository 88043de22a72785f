// Fills the templates in man/ from the command trees, so that a page cannot miss a command or an option.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Command as DaemonCommand } from "commander";
import { version } from "../package.json";
import type { Command, Flag } from "../src/cli/client/command.ts";
import { flagSyntax, usage } from "../src/cli/client/help.ts";
import { VHOTPLUGCLI } from "../src/cli/client/tree.ts";
import { daemonProgram } from "../src/cli/daemon-program.ts";

type Item = [term: string, text: string];

export function writeManPages(templates: string, folder: string): void {
  const daemon = daemonProgram(() => {});
  const values: Record<string, string> = {
    VERSION: version,
    DAEMON_OPTIONS: list(daemonOptions(daemon)),
    DAEMON_COMMANDS: daemon.commands.map(daemonSection).join("\n"),
    CLIENT_OPTIONS: list(clientOptions(VHOTPLUGCLI.flags)),
    CLIENT_COMMANDS: clientSections([VHOTPLUGCLI]).join("\n"),
  };
  mkdirSync(folder, { recursive: true });
  for (const name of readdirSync(templates)) {
    const page = readFileSync(join(templates, name), "utf8").replace(/@(\w+)@/g, (mark, key: string) => {
      if (values[key] === undefined) throw new Error(`${name} has the unknown mark ${mark}`);
      return values[key];
    });
    writeFileSync(join(folder, name.replace(/\.in$/, "")), page);
  }
}

function daemonOptions(command: DaemonCommand): Item[] {
  return command.options.map(({ flags, description }) => [
    flags.replace(/<(\w+)>/, (_, name: string) => name.toUpperCase()),
    description,
  ]);
}

function daemonSection(command: DaemonCommand): string {
  return section(`vhotplug ${command.name()} [OPTIONS]`, command.description(), daemonOptions(command));
}

function clientOptions(flags: readonly Flag[] = []): Item[] {
  return flags.map((flag) => [flagSyntax(flag), flag.summary]);
}

function clientSections(path: readonly Command[]): string[] {
  const { commands, summary, operand, flags } = path.at(-1) as Command;
  if (commands) return commands.flatMap((command) => clientSections([...path, command]));
  const operands: Item[] = operand ? [[operand.name, operand.summary]] : [];
  return [section(usage(path), summary, [...operands, ...clientOptions(flags)])];
}

function section(title: string, summary: string, items: readonly Item[]): string {
  return [`.SS "${roff(title)}"`, sentence(summary), list(items)].filter(Boolean).join("\n");
}

function list(items: readonly Item[]): string {
  return items.map(([term, text]) => `.TP\n\\fB${roff(term)}\\fR\n${sentence(text)}`).join("\n");
}

function sentence(text: string): string {
  return roff(`${text.charAt(0).toUpperCase()}${text.slice(1)}.`);
}

function roff(text: string): string {
  return text.replaceAll("\\", "\\e").replaceAll("-", "\\-").replaceAll('"', "\\(dq").replace(/^[.']/, "\\&$&");
}
