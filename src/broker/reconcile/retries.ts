import { backoffMs } from "../../common/backoff.ts";
import { now } from "../../common/clock.ts";
import { Failure, type FailureCode, InUseByProgram } from "../../common/failure.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { type Goal, goalKey } from "../desired/goal.ts";

/** The limit for attempts that disturb the user or the VM: they unbind a driver, run a hook or leak a descriptor. */
const MAX_DISRUPTIVE_TRIES = 3;

/** A device is no longer put back when its VM has lost it this often, each time soon after the last. */
const MAX_LOSSES = 5;
const LOSS_INTERVAL_MS = 10_000;

/** These are retried only when the VM changes, a port or disk is freed, or the config is reloaded. */
const NO_TIMED_RETRY: ReadonlySet<FailureCode> = new Set(["no_free_port", "unsupported", "hook_failed", "in_use"]);

/** `enter`: on the way into a VM. `leave`: out of one. `host`: on the way back to the host, or to being blocked. */
export type Phase = "enter" | "leave" | "host";

interface Entry {
  phase: Phase;
  failure: Failure;
  /** The `goalKey` of the goal that the step was for. */
  goal: string;
  tries: number;
  /** The pause is over, and the step may be tried again. */
  due: boolean;
  /** Only a request, a reload or a restart of the VM brings another try. */
  final?: boolean;
  timer: NodeJS.Timeout | null;
}

/** A step that failed. No step of its phase is taken until it is due. */
export type FailedStep = Readonly<Omit<Entry, "timer">>;

/** Remembers each device's failed step, and decides when it is tried again. */
export class Retries {
  private readonly failed = new Map<DeviceRecord, Entry>();
  private readonly losses = new WeakMap<DeviceRecord, { count: number; at: number }>();

  constructor(private readonly enqueue: (record: DeviceRecord) => void) {}

  /** The failed step that still matters: not one for an earlier goal, nor a move that has happened after all. */
  current(record: DeviceRecord, goal: Goal, place: { isInVm: boolean; hasArrived: boolean }): FailedStep | undefined {
    const step = this.failed.get(record);
    if (step?.goal !== goalKey(goal)) return undefined;
    const hasHappened = step.phase === "leave" ? !place.isInVm : step.phase === "enter" && place.hasArrived;
    return hasHappened ? undefined : step;
  }

  add(
    record: DeviceRecord,
    { phase, failure, goal, final }: Omit<FailedStep, "tries" | "due">,
    disruptive: boolean,
  ): void {
    const earlier = this.failed.get(record);
    const tries = earlier?.phase === phase ? earlier.tries + 1 : 1;
    this.clear(record);
    this.failed.set(record, { phase, failure, goal, tries, final, due: false, timer: null });
    const exhausted = disruptive && tries >= MAX_DISRUPTIVE_TRIES && failure.code !== "vm_not_ready";
    const waits = phase === "enter" ? NO_TIMED_RETRY.has(failure.code) || exhausted : failure.code === "unsupported";
    if (!waits || failure instanceof InUseByProgram) this.scheduleRetry(record);
  }

  /** The device has dropped out of the VM that it belongs in. Something that keeps taking it must not cause a loop. */
  noteLoss(record: DeviceRecord, goal: Goal): void {
    const at = now();
    const earlier = this.losses.get(record);
    const count = earlier && at - earlier.at < LOSS_INTERVAL_MS ? earlier.count + 1 : 1;
    this.losses.set(record, { count: count % MAX_LOSSES, at });
    if (count < MAX_LOSSES) return;
    const advice = "stop the program that takes or resets it, and attach it again";
    const failure = new Failure("vm_refused", `${goal.vm} keeps losing it; ${advice}`);
    this.add(record, { phase: "enter", failure, goal: goalKey(goal), final: true }, false);
  }

  /** Allows another try after the usual pause. */
  scheduleRetry(record: DeviceRecord): void {
    const step = this.failed.get(record);
    if (!step || step.timer || step.due || step.final) return;
    step.timer = setTimeout(() => {
      step.timer = null;
      step.due = true;
      this.enqueue(record);
    }, backoffMs(step.tries));
  }

  /** Schedules a retry for every device that failed in this way. With `vm`, only on the way into that VM. */
  retryAll(code: FailureCode, vm?: string): void {
    for (const [record, { failure, goal }] of this.failed) {
      if (failure.code === code && (vm === undefined || goal.startsWith(`vm ${vm} `))) this.scheduleRetry(record);
    }
  }

  clear(record: DeviceRecord): void {
    clearTimeout(this.failed.get(record)?.timer ?? undefined);
    this.failed.delete(record);
  }

  close(): void {
    for (const record of this.failed.keys()) this.clear(record);
  }
}
