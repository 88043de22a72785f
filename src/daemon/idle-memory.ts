// V8 collects garbage only while a program allocates, so an idle daemon would keep what its last work left behind.
import { runInNewContext } from "node:vm";
import { releaseFreeMemory } from "../linux/heap.ts";

const QUIET_MS = 10_000;

/** Frees memory once the daemon has been quiet for a while. Call the result whenever it has work. */
export function freeMemoryWhenIdle(): () => void {
  const timer = setTimeout(freeMemory, QUIET_MS).unref();
  return () => void timer.refresh();
}

function freeMemory(): void {
  // Only a context that is made after `--expose-gc` was set has this function.
  runInNewContext("globalThis.gc?.()");
  releaseFreeMemory();
}
