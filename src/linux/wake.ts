import { readSync } from "node:fs";
import { uptime } from "node:os";
import { now } from "../common/clock.ts";
import { orNull } from "../common/failure.ts";
import { CLOEXEC, libcFunction } from "./libc.ts";
import { type Watch, watchOwned } from "./poll.ts";

const CLOCK_REALTIME = 0;
const TFD_TIMER_ABSTIME = 1;
const TFD_TIMER_CANCEL_ON_SET = 2;
/** A `struct itimerspec` for a date that never comes. */
const NEVER = BigInt64Array.of(0n, 0n, 2n ** 40n, 0n);
/** The two clocks are read at slightly different moments. */
const SHORTEST_SLEEP_MS = 1000;

const timerfdCreate = libcFunction("int timerfd_create(int, int)");
const timerfdSettime = libcFunction("int timerfd_settime(int, int, void *, void *)");

/** How long the host has slept in all, give or take a constant. Of these two clocks, only the first runs during sleep. */
const sleptMs = (): number => uptime() * 1000 - now();

/**
 * Calls `woke` at the moment that the host wakes from sleep, without logind and without polling.
 * The kernel cancels this kind of timer whenever the date jumps, which it does at a wake and when somebody sets it.
 */
export function watchWakes(woke: () => void): Watch {
  const fd = timerfdCreate(CLOCK_REALTIME, CLOEXEC);
  timerfdSettime(fd, TFD_TIMER_ABSTIME | TFD_TIMER_CANCEL_ON_SET, NEVER, null);
  let sleptBeforeMs = sleptMs();
  return watchOwned(fd, () => {
    // The read fails with ECANCELED, and that makes the timer ready for the next jump.
    orNull(() => readSync(fd, Buffer.alloc(8)));
    const hasSlept = sleptMs() - sleptBeforeMs > SHORTEST_SLEEP_MS;
    sleptBeforeMs = sleptMs();
    if (hasSlept) woke();
  });
}
