const FIRST_CHECK_MS = 5;
const SLOWEST_CHECK_MS = 250;

/** For changes that nothing announces: checks again and again, ever less often. False when the time ran out. */
export async function waitUntil(condition: () => boolean | Promise<boolean>, timeoutMs: number): Promise<boolean> {
  const deadline = performance.now() + timeoutMs;
  for (let pause = FIRST_CHECK_MS; ; pause = Math.min(pause * 2, SLOWEST_CHECK_MS)) {
    if (await condition()) return true;
    if (performance.now() >= deadline) return false;
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

/** Settles like `work`, or rejects with `late()` if that takes too long. The work itself is not stopped. */
export function withTimeout<T>(work: Promise<T>, timeoutMs: number, late: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(late()), timeoutMs);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
