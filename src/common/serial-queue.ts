/** Runs jobs one after another. One of them, the routine, is never queued twice. */
export class SerialQueue {
  private tail: Promise<unknown> = Promise.resolve();
  private waitingRoutine: Promise<void> | null = null;
  private jobs = 0;

  constructor(
    private readonly routine: () => Promise<void>,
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

/** A lane for each key, for as long as it has work. */
export class KeyedQueues {
  private readonly lanes = new Map<string, SerialQueue>();

  constructor(private readonly routine: (key: string) => Promise<void>) {}

  of(key: string): SerialQueue {
    const lane =
      this.lanes.get(key) ??
      new SerialQueue(
        () => this.routine(key),
        () => this.lanes.delete(key),
      );
    this.lanes.set(key, lane);
    return lane;
  }
}
