import { setTimeout } from "node:timers/promises";
import type { PromptEvent, WirePrompt } from "../../../api/protocol/messages.ts";
import { asFailure } from "../../../common/failure.ts";
import type { Answer } from "../../../policy/answers.ts";
import { note } from "../../output.ts";
import type { Values } from "../../parser/syntax.ts";
import { ask as askDaemon } from "../ask.ts";
import { type Connection, stayConnected } from "../connection.ts";

const SEAT_RETRY_MS = 2000;

export type Outcome = Extract<PromptEvent, { event: "usb_request_closed" }>["outcome"] | "disconnected";

export interface Question {
  prompt: WirePrompt;
  endsAt: number;
  respond(answer: Answer): Promise<unknown>;
}

/** Shows prompts to the user, in a terminal or on the desktop. */
export interface Asker {
  ask(question: Question): void;
  withdraw(nonce: string, outcome: Outcome): void;
}

async function subscribe(connection: Connection, values: Values, asker: Asker, stop: AbortSignal): Promise<void> {
  const pending = new Set<string>();
  const ask = (prompt: WirePrompt, endsAt: number): void => {
    // An answer that the daemon refuses, as for a VM without USB or on a full disk, leaves the prompt open.
    const askAgain = async (): Promise<void> => {
      // The daemon sends events and replies in order, so if the prompt has closed, we know that after this reply.
      await connection.request("prompts_list", {});
      if (pending.has(prompt.nonce)) ask(prompt, endsAt);
    };
    asker.ask({
      prompt,
      endsAt,
      respond(answer) {
        // A connection answers its requests in turn, so each answer gets a new one, and a stuck VM delays no other.
        const sent = askDaemon(values, "usb_response", { nonce: prompt.nonce, ...answer });
        sent.catch(askAgain).catch(() => {});
        return sent;
      },
    });
  };
  connection.onEvent = (event) => {
    if (event.event === "usb_request") {
      pending.add(event.nonce);
      ask(event, Date.now() + event.expires_in * 1000);
    } else if (event.event === "usb_request_closed") {
      pending.delete(event.nonce);
      asker.withdraw(event.nonce, event.outcome);
    }
  };
  void connection.closed.then(() => {
    if (stop.aborted) return;
    // Newest first, or withdrawing the oldest would show the next one for a moment.
    for (const nonce of [...pending].reverse()) asker.withdraw(nonce, "disconnected");
  });
  note("INFO", "Waiting for unknown USB devices");
  await connection.request("enable_notifications", { all: true });
}

/** Passes every prompt to `asker`, through restarts of the daemon. Rejects if the daemon refuses this client. */
export function followPrompts(values: Values, asker: Asker, stop: AbortSignal): Promise<void> {
  let wasPermitted = false;
  const begin = async (connection: Connection): Promise<void> => {
    try {
      // A client that may not answer is refused here. If it only subscribed, it would get no prompts and no error.
      await connection.request("prompts_list", {});
    } catch (error) {
      if (!wasPermitted || asFailure(error).code !== "permission_denied") throw error;
      // The daemon has restarted while another user is at the screen.
      return setTimeout(SEAT_RETRY_MS, connection).then(begin);
    }
    wasPermitted = true;
    await subscribe(connection, values, asker, stop);
  };
  return stayConnected(values, begin, stop);
}
