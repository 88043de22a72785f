import { setTimeout as sleep } from "node:timers/promises";

/** Generous, because an emulated host on a busy machine is many times slower than a real one. */
const defaultTimeoutMs = 120_000;

type Falsy = false | 0 | "" | null | undefined;

/** Polls until `condition` gives something truthy, and returns that. An error ends the wait. */
export async function waitFor<T>(
  description: string,
  condition: () => T | Falsy | Promise<T | Falsy>,
  timeoutMs = defaultTimeoutMs,
): Promise<T> {
  const deadline = Date.now() + timeoutMs;
  // Backs off, since every poll takes CPU from the thing being waited for.
  for (let pause = 20; ; pause = Math.min(pause * 1.5, 300)) {
    const result = await condition();
    if (result) return result;
    if (Date.now() > deadline) throw timedOut(description, timeoutMs);
    await sleep(pause);
  }
}

export function withTimeout<T>(description: string, work: Promise<T>, timeoutMs = defaultTimeoutMs): Promise<T> {
  const error = timedOut(description, timeoutMs);
  return new Promise((resolve, reject) => {
    const timer = setTimeout(reject, timeoutMs, error);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

function timedOut(description: string, timeoutMs: number): Error {
  return new Error(`Waited ${timeoutMs / 1000} s for ${description}`);
}
