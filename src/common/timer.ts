import { Backoff } from "./backoff.ts";

/** At most one call that is to come later. A new one replaces it, and none comes after `close`. */
export class Timer extends Backoff {
  closed = false;
  private timeout: NodeJS.Timeout | undefined;

  set(afterMs: number, work: () => unknown): void {
    this.clear();
    if (!this.closed) this.timeout = setTimeout(work, afterMs);
  }

  /** Waits longer each time, until `reset`. */
  retry(work: () => unknown): void {
    this.set(this.nextMs(), work);
  }

  /** For a change that nothing announces. `isSame` must not reject. */
  poll(everyMs: number, isSame: () => Promise<boolean>, changed: () => void): void {
    this.set(everyMs, async () => {
      const { timeout } = this;
      const same = await isSame();
      if (timeout !== this.timeout) return;
      if (same) this.poll(everyMs, isSame, changed);
      else changed();
    });
  }

  clear(): void {
    clearTimeout(this.timeout);
    this.timeout = undefined;
  }

  close(): void {
    this.closed = true;
    this.clear();
  }
}
