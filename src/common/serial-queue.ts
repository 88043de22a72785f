/** Runs jobs one after another. `routine` is an optional recurring job, which is never in the queue twice. */
export class SerialQueue {
  private tail: Promise<unknown> = Promise.resolve();
  private waitingRoutine: Promise<void> | null = null;
  private jobs = 0;

  constructor(
    private readonly routine: () => Promise<void> = async () => {},
    private readonly onIdle?: () => void,
  ) {}

  run<T>(job: () => Promise<T>): Promise<T> {
    this.jobs++;
    const result = this.tail.then(job);
    const finish = (): void => {
      if (--this.jobs === 0) this.onIdle?.();
    };
    this.tail = result.then(finish, finish);
    return result;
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
