// How the parts of the page see the daemon, and send it requests.
import { useId } from "preact/hooks";
import { messageOf } from "../../common/failure.ts";
import type { Tone } from "../wording.ts";
import { Daemon } from "./daemon.ts";

export type Request = Daemon["request"];

interface Progress {
  /** The name of the work under way. */
  pending?: string;
  /** Its failure, or else the warnings of its replies. */
  problem?: { tone: Tone; text: string };
}

export interface Task extends Progress {
  /** For the element that names what the task is about. */
  nameId: string;
  run(name: string, work: (request: Request) => Promise<unknown>): Promise<void>;
  dismiss(): void;
}

export const daemon: Daemon = new Daemon();

/** Kept apart from the cards, because a prompt closes and a card moves before its request has ended. */
const tasks = new Map<string, Progress>();

/** The only way to send a request, so that no failure or warning goes unseen. */
export function useTask(subject: string): Task {
  const report = (progress: Progress): void => {
    if (progress.pending || progress.problem) tasks.set(subject, progress);
    else tasks.delete(subject);
    daemon.onChange();
  };
  const run: Task["run"] = async (name, work) => {
    const warnings: string[] = [];
    report({ pending: name });
    try {
      await work(async (action, fields) => {
        const reply = await daemon.request(action, fields);
        warnings.push(...(reply.warnings ?? []));
        return reply;
      });
      report(warnings.length > 0 ? { problem: { tone: "caution", text: warnings.join("; ") } } : {});
    } catch (error) {
      report({ problem: { tone: "bad", text: messageOf(error) } });
    }
  };
  return { ...tasks.get(subject), nameId: useId(), run, dismiss: () => report({}) };
}
