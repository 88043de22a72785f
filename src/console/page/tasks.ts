import type { Warnings } from "../../api/protocol/messages.ts";
import { messageOf } from "../../common/failure.ts";

interface Progress {
  /** The name of the work under way. */
  pending: string | null;
  error: string | null;
}

export interface Task extends Progress {
  run(name: string, work: () => Promise<unknown>): void;
  dismiss(): void;
}

/**
 * The requests under way or failed, by what they are about. They are kept apart from the cards, because a prompt
 * closes and a card moves before the request that caused it has ended.
 */
export class Tasks {
  private readonly progress = new Map<string, Progress>();

  constructor(private readonly onChange: () => void) {}

  about(subject: string): Task {
    const report = (progress: Progress | null): void => {
      if (progress === null) this.progress.delete(subject);
      else this.progress.set(subject, progress);
      this.onChange();
    };
    const dismiss = (): void => report(null);
    const run: Task["run"] = (name, work) => {
      report({ pending: name, error: null });
      // What a request left out on purpose shows where its failure would.
      const warningsIn = (reply: unknown): string | undefined => (reply as Warnings | undefined)?.warnings?.join("; ");
      void work()
        .then(warningsIn, messageOf)
        .then((error) => report(error ? { pending: null, error } : null));
    };
    return { pending: null, error: null, ...this.progress.get(subject), run, dismiss };
  }
}
