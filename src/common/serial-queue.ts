/** Runs jobs one after another. `routine` is an optional recurring job, which is never in the queue twice. */
export class SerialQueue {
  private tail: Promise<unknown> = Promise.resolve();
  private waitingRoutine: Promise<void> | null = null;
  private jobs = 0;
  private newestJob: unknown;

  constructor(
    private readonly routine: () => Promise<void> = async () => {},
    private readonly onIdle?: () => void,
  ) {}

  run<T>(job: () => Promise<T>): Promise<T> {
    this.jobs++;
    this.newestJob = job;
    const result = this.tail.then(job);
    const finish = (): void => {
      if (--this.jobs === 0) this.onIdle?.();
    };
    this.tail = result.then(finish, finish);
    return result;
  }

  /** Whether nothing has been queued after this job. */
  endsWith(job: () => Promise<unknown>): boolean {
    return this.newestJob === job;
  }

  /** Resolves after a run of the routine that starts later than this call. */
  runCoalesced(): Promise<void> {
    this.waitingRoutine ??= this.run(() => {
      this.waitingRoutine = null;
      return this.routine();
    });
    return this.waitingRoutine;
  }
}

/** Gives items that wait next to each other in a queue to one job. No item overtakes a job that came before it. */
export class Batches<Item, Result> {
  private waiting: { items: Item[]; job: () => Promise<Result>; result: Promise<Result> } | null = null;

  constructor(
    private readonly queue: SerialQueue,
    private readonly maxItems: number,
    private readonly work: (items: Item[]) => Promise<Result>,
  ) {}

  /** Settles like the job that gets the item. */
  add(item: Item): Promise<Result> {
    const { waiting } = this;
    if (waiting && this.queue.endsWith(waiting.job) && waiting.items.length < this.maxItems) {
      waiting.items.push(item);
      return waiting.result;
    }
    const items = [item];
    const job = (): Promise<Result> => {
      if (this.waiting?.job === job) this.waiting = null;
      return this.work(items);
    };
    this.waiting = { items, job, result: this.queue.run(job) };
    return this.waiting.result;
  }
}

/** A queue for each key, which is dropped when it has no work. */
export class KeyedQueues {
  private readonly queues = new Map<string, SerialQueue>();

  constructor(private readonly routine: (key: string) => Promise<void> = async () => {}) {}

  of(key: string): SerialQueue {
    const queue =
      this.queues.get(key) ??
      new SerialQueue(
        () => this.routine(key),
        () => this.queues.delete(key),
      );
    this.queues.set(key, queue);
    return queue;
  }
}
