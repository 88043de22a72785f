import { backoffMs } from "../../common/backoff.ts";
import type { Failure, FailureCode } from "../../common/failure.ts";
import type { Entry } from "../desired/device-table.ts";
import { goalKey } from "../desired/goal.ts";

/** For tries that unbind a driver or run a hook, which people notice. */
const MAX_DISRUPTIVE_TRIES = 3;

/** Trying again is pointless until something changes. */
const LASTING: ReadonlySet<FailureCode> = new Set(["no_free_port", "unsupported", "hook_failed", "in_use"]);

/** `enter`: on the way into a VM. `leave`: out of one. `host`: on the way back to the host, or to being blocked. */
export type Phase = "enter" | "leave" | "host";

/** A failed step, which holds up its phase until it is due again. */
export interface Setback {
  phase: Phase;
  failure: Failure;
  goal: string;
  tries: number;
  due: boolean;
  timer: NodeJS.Timeout | null;
}

export function isHeldUp({ setback }: Entry, phase: Phase): boolean {
  return setback?.phase === phase && !setback.due;
}

export function clearSetback(entry: Entry): void {
  if (entry.setback?.timer) clearTimeout(entry.setback.timer);
  entry.setback = null;
}

/** Decides when a failed step is tried again. */
export class Setbacks {
  constructor(private readonly wake: (entry: Entry) => void) {}

  record(entry: Entry, phase: Phase, failure: Failure, disruptive: boolean): void {
    const tries = entry.setback?.phase === phase ? entry.setback.tries + 1 : 1;
    clearSetback(entry);
    if (entry.gone) return;
    entry.setback = { phase, failure, goal: goalKey(entry.goal), tries, due: false, timer: null };
    const exhausted = disruptive && tries >= MAX_DISRUPTIVE_TRIES && failure.code !== "vm_not_ready";
    const isLasting = phase === "enter" ? LASTING.has(failure.code) || exhausted : failure.code === "unsupported";
    if (!isLasting) this.rearm(entry);
  }

  /** Allows another try after the usual pause, since something has changed. */
  rearm(entry: Entry): void {
    const { setback } = entry;
    if (!setback || setback.timer || setback.due) return;
    setback.timer = setTimeout(() => {
      setback.timer = null;
      setback.due = true;
      this.wake(entry);
    }, backoffMs(setback.tries));
  }
}
