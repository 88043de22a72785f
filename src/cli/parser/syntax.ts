// The shape of a program's command tree, from which parsing, help, completion and the man page all come.
import type { DeviceKind } from "../../model/device.ts";
import { table } from "../output.ts";

/** What a flag or operand takes. */
export interface Value {
  /** Its placeholder in help, such as `NAME`. */
  name: string;
  choices?: readonly string[];
  /** It must match this, and the words say how. */
  form?: [pattern: RegExp, description: string];
  /** Where completion finds candidates. A kind stands for the devices of that kind. */
  source?: DeviceKind | "vm" | "tag" | "answer" | "file";
}

export interface Flag {
  /** Without the dashes. `no-X` takes back an earlier `X`. */
  name: string;
  short?: string;
  summary: string;
  value?: Value;
  /** A flag that cannot be given with this one, in either order. */
  conflicts?: string;
}

/** By the name of the flag; a flag without a value has "true". The operand is under `operand`. */
export type Values = Partial<Record<string, string>>;

export interface Command {
  name: string;
  summary: string;
  flags?: readonly Flag[];
  operand?: Value & { summary: string; required?: boolean };
  /** It takes a command line after `--`, which `run` gets as `rest`. */
  wrapsCommand?: boolean;
  commands?: readonly Command[];
  /** May resolve to an exit code. A command that only groups others has none. */
  run?(values: Values, rest: string[]): Promise<number> | Promise<void>;
  /** Follows "Failed to" when the daemon refuses. */
  goal?: string;
  /** Commands that people look for here, and the program that has them. */
  otherProgram?: { name: string; commands: readonly string[] };
}

export const WHOLE_NUMBER: Value = { name: "N", form: [/^\d+$/, "a whole number"] };

/**
 * The root's flags that are allowed at the end of `path`, which leads from the root to a command.
 * A root that runs by itself shares only `--help` with its commands.
 */
export function globalFlags([root, command]: readonly Command[]): readonly Flag[] {
  const flags = root?.flags ?? [];
  return command && root?.run ? flags.filter(({ name }) => name === "help") : flags;
}

function placeholder({ name, choices }: Value): string {
  return choices?.join("|") ?? name;
}

/** Such as `-u, --path PATH`. */
export function flagSyntax({ name, short, value }: Flag): string {
  return `${short ? `-${short}, ` : ""}--${name}${value ? ` ${placeholder(value)}` : ""}`;
}

/** `path` leads from the root to a command. */
export function usage(path: readonly Command[]): string {
  const { commands, run, operand, wrapsCommand } = path.at(-1) as Command;
  const last = operand && (operand.required ? placeholder(operand) : `[${placeholder(operand)}]`);
  const command = run ? "[COMMAND]" : "COMMAND";
  const options = wrapsCommand ? "[OPTIONS] -- COMMAND..." : "[OPTIONS]";
  return [...path.map(({ name }) => name), commands ? command : last, options].filter(Boolean).join(" ");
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
