import type { PromptEvent, WirePrompt } from "../../../api/protocol/messages.ts";
import type { Answer } from "../../../policy/answers.ts";
import { note } from "../../output.ts";
import type { Connect, Connection } from "../connection.ts";
import { stayConnected } from "../reconnect.ts";

export type Outcome = Extract<PromptEvent, { event: "usb_request_closed" }>["outcome"] | "disconnected";

export interface Question {
  prompt: WirePrompt;
  respond(answer: Answer): Promise<void>;
}

/** Shows prompts to the user, in a terminal or on the desktop. */
export interface Asker {
  ask(question: Question): void;
  withdraw(nonce: string, outcome: Outcome): void;
}

/** A connection answers its requests in turn, so each answer gets a new one, and a stuck VM delays no other. */
async function respond(connect: Connect, nonce: string, answer: Answer): Promise<void> {
  const connection = await connect();
  try {
    await connection.request("usb_response", { nonce, ...answer });
  } finally {
    connection.close();
  }
}

async function subscribe(connection: Connection, connect: Connect, asker: Asker, stop: AbortSignal): Promise<void> {
  const pending = new Set<string>();
  const ask = (prompt: WirePrompt, endsAt: number): void => {
    // An answer that the daemon refuses, as for a VM without USB or on a full disk, leaves the prompt open.
    const askAgain = async (): Promise<void> => {
      // The daemon sends events and replies in order, so if the prompt has closed, we know that after this reply.
      await connection.request("answers_list", {});
      const expires_in = Math.max(0, Math.round((endsAt - Date.now()) / 1000));
      if (pending.has(prompt.nonce)) ask({ ...prompt, expires_in }, endsAt);
    };
    asker.ask({
      prompt,
      respond(answer) {
        const sent = respond(connect, prompt.nonce, answer);
        sent.catch(askAgain).catch(() => {});
        return sent;
      },
    });
  };
  connection.onEvent((event) => {
    if (event.event === "usb_request") {
      pending.add(event.nonce);
      ask(event, Date.now() + event.expires_in * 1000);
    } else if (event.event === "usb_request_closed") {
      pending.delete(event.nonce);
      asker.withdraw(event.nonce, event.outcome);
    }
  });
  void connection.closed.then(() => {
    if (stop.aborted) return;
    // Newest first, or withdrawing the oldest would show the next one for a moment.
    for (const nonce of [...pending].reverse()) asker.withdraw(nonce, "disconnected");
  });
  // A client that may not answer is refused here. If it only subscribed, it would get no prompts and no error.
  await connection.request("answers_list", {});
  note("INFO", "Waiting for unknown USB devices");
  await connection.request("enable_notifications", { all: true });
}

/** Passes every prompt to `asker`, through restarts of the daemon. Rejects if the daemon refuses this client. */
export function followPrompts(connect: Connect, asker: Asker, stop: AbortSignal): Promise<void> {
  return stayConnected(connect, (connection) => subscribe(connection, connect, asker, stop), stop);
}
