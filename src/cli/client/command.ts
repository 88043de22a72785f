import type { CommandSyntax, Values } from "../parser/syntax.ts";
import type { Connect } from "./connection.ts";

export interface Invocation {
  values: Values;
  connect: Connect;
}

export interface Command extends CommandSyntax {
  /** Resolves to the exit code, where that is not 0. */
  // biome-ignore lint/suspicious/noConfusingVoidType: most commands have no code to return
  run?(invocation: Invocation): Promise<number | void>;
  /** Follows "Failed to" when the daemon refuses. */
  goal?: string;
}
