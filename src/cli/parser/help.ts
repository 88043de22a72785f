import { table } from "../output.ts";
import { type Command, type Flag, globalFlags, type Value } from "./syntax.ts";

function placeholder({ name, choices }: Value): string {
  return choices?.join("|") ?? name;
}

/** Such as `-u, --path PATH`. */
export function flagSyntax({ name, short, value }: Flag): string {
  return `${short ? `-${short}, ` : ""}--${name}${value ? ` ${placeholder(value)}` : ""}`;
}

/** `path` leads from the root to a command. */
export function usage(path: readonly Command[]): string {
  const { commands, run, operand } = path.at(-1) as Command;
  const last = operand && (operand.required ? placeholder(operand) : `[${placeholder(operand)}]`);
  const command = run ? "[COMMAND]" : "COMMAND";
  return [...path.map(({ name }) => name), commands ? command : last, "[OPTIONS]"].filter(Boolean).join(" ");
}

export function help(path: readonly Command[]): string[] {
  const { summary, commands = [], operand, flags = [] } = path.at(-1) as Command;
  const section = (title: string, rows: string[][]): string[] =>
    rows.length === 0 ? [] : ["", `${title}:`, ...table(rows).map((line) => `  ${line}`)];
  const flagRows = (list: readonly Flag[]): string[][] => list.map((flag) => [flagSyntax(flag), flag.summary]);
  const commandRows = commands.map((command) => [command.name, command.summary]);
  return [
    `usage: ${usage(path)}`,
    "",
    summary,
    ...section("Commands", commandRows),
    ...section("Arguments", operand ? [[operand.name, operand.summary]] : []),
    ...section("Options", path.length > 1 ? flagRows(flags) : []),
    ...section("Global options", flagRows(globalFlags(path))),
  ];
}
