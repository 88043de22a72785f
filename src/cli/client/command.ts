// The shape of the command tree, from which parsing, help, completion and the man page all come.
import type { DeviceKind } from "../../model/device.ts";
import type { Connect } from "./connection.ts";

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
  /** Without the dashes. */
  name: string;
  short?: string;
  summary: string;
  value?: Value;
  /** A flag that cannot be given with this one. */
  conflicts?: string;
  /** A flag that this one takes back. */
  cancels?: string;
}

/** By the name of the flag; a flag without a value has "true". The operand is under `operand`. */
export type Values = Partial<Record<string, string>>;

export interface Invocation {
  values: Values;
  connect: Connect;
}

export interface Command {
  name: string;
  summary: string;
  /** Those of the root are allowed anywhere. */
  flags?: readonly Flag[];
  operand?: Value & { summary: string; required?: boolean };
  commands?: readonly Command[];
  /** Resolves to the exit code, where that is not 0. */
  // biome-ignore lint/suspicious/noConfusingVoidType: most commands have no code to return
  run?(invocation: Invocation): Promise<number | void>;
  /** Follows "Failed to" when the daemon refuses. */
  goal?: string;
}

export const WHOLE_NUMBER: Value = { name: "N", form: [/^\d+$/, "a whole number"] };
