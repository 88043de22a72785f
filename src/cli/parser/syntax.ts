// The shape of a program's command tree, from which parsing, help, completion and the man page all come.
import type { DeviceKind } from "../../model/device.ts";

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
  commands?: readonly Command[];
  /** May resolve to an exit code. A command that only groups others has none. */
  run?(values: Values): Promise<number> | Promise<void>;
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
