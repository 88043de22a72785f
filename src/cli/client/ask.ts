// The ways in which a command asks the daemon.
import type { ActionName, Fields, OkReply } from "../../api/protocol/messages.ts";
import { note, print, printJson } from "../output.ts";
import type { Values } from "../parser/syntax.ts";
import { connect } from "./connection.ts";

/** One request on a connection of its own. The warnings of any reply are shown here. */
export async function ask<A extends ActionName>(values: Values, action: A, fields: Fields<A>): Promise<OkReply<A>> {
  const connection = await connect(values);
  const reply = await connection.request(action, fields).finally(() => connection.close());
  if (!values.json) for (const warning of reply.warnings ?? []) note("WARNING", warning);
  return reply;
}

/** Prints the reply itself with `--json`, and otherwise the lines that `format` makes of it. */
export async function show<A extends ActionName>(
  values: Values,
  action: A,
  fields: Fields<A>,
  format: (reply: OkReply<A>) => string[],
): Promise<void> {
  const reply = await ask(values, action, fields);
  if (values.json) printJson(reply);
  else print(...format(reply));
}

/** For a request whose only result is that it worked. */
export async function confirm<A extends ActionName>(
  values: Values,
  action: A,
  fields: Fields<A>,
  done: string,
): Promise<void> {
  const reply = await ask(values, action, fields);
  if (values.json) printJson(reply);
  // Scripts take "Successfully attached" to mean that the VM has the device.
  else note("INFO", `Successfully ${"waiting" in reply ? "lent" : done}`);
}
