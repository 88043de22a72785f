// A command of vhotplugcli, and the ways in which it asks the daemon.
import type { ActionName, Fields, OkReply, Warnings } from "../../api/protocol/messages.ts";
import { note, print, printJson } from "../output.ts";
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

/** One request on a connection of its own. */
export async function ask<A extends ActionName>(
  { connect }: Pick<Invocation, "connect">,
  action: A,
  fields: Fields<A>,
): Promise<OkReply<A>> {
  const connection = await connect();
  try {
    return await connection.request(action, fields);
  } finally {
    connection.close();
  }
}

/** Prints the reply itself with `--json`, and otherwise the lines that `format` makes of it. */
export async function show<A extends ActionName>(
  invocation: Invocation,
  action: A,
  fields: Fields<A>,
  format: (reply: OkReply<A>) => string[],
): Promise<void> {
  const reply = await ask(invocation, action, fields);
  if (invocation.values.json) return printJson(reply);
  noteWarnings(reply);
  print(...format(reply));
}

export function noteWarnings(reply: object): void {
  for (const warning of (reply as Warnings).warnings ?? []) note("WARNING", warning);
}

/** For a request whose only result is that it worked. */
export function requestAndConfirm<A extends ActionName>(
  invocation: Invocation,
  action: A,
  fields: Fields<A>,
  done: string,
): Promise<void> {
  return show(invocation, action, fields, () => {
    note("INFO", `Successfully ${done}`);
    return [];
  });
}
