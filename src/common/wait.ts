import { backoffMs, type Delays } from "./backoff.ts";
import { now } from "./clock.ts";

const CHECK_DELAYS: Delays = { firstMs: 5, longestMs: 250 };

/** For changes that nothing announces: polls at growing intervals. Returns false if the time runs out. */
export async function waitUntil(condition: () => boolean | Promise<boolean>, timeoutMs: number): Promise<boolean> {
  const deadline = now() + timeoutMs;
  for (let checks = 1; ; checks++) {
    if (await condition()) return true;
    if (now() >= deadline) return false;
    await new Promise((resolve) => setTimeout(resolve, backoffMs(checks, CHECK_DELAYS)));
  }
}

/** Settles like `work`, or rejects with `late()` if that takes too long. The work itself is not stopped. */
export function withTimeout<T>(work: Promise<T>, timeoutMs: number, late: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(late()), timeoutMs);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Undefined if `work` takes too long or rejects. */
export function within<T>(work: Promise<T>, timeoutMs: number): Promise<T | undefined> {
  return withTimeout(work, timeoutMs, () => new Error("late")).catch(() => undefined);
}
