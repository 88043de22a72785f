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
      work().then(dismiss, (error: unknown) => report({ pending: null, error: messageOf(error) }));
    };
    return { pending: null, error: null, ...this.progress.get(subject), run, dismiss };
  }
}
