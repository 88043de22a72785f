import { asFailure, Failure } from "../../common/failure.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { Purpose } from "../actual/handovers.ts";
import type { Vm } from "../actual/vm.ts";
import { type Entry, laneOf } from "../desired/device-table.ts";
import { goalKey } from "../desired/goal.ts";
import type { Planner } from "../desired/planner.ts";
import type { Parts } from "../parts.ts";
import type { Announcer } from "../status/publisher.ts";
import { refuseOverlap, retryOverlaps } from "./overlap.ts";
import { clearSetback, type Phase, type Setbacks } from "./retries.ts";
import { isLeasedTo, Situation } from "./snapshot.ts";
import { nextStep, type Step } from "./steps.ts";

const PHASES: Record<Step["kind"], Phase> = {
  adopt: "host",
  detach: "leave",
  withdraw: "host",
  release: "host",
  unprepare: "host",
  end: "host",
  guard: "host",
  prepare: "enter",
  take: "enter",
  add: "enter",
  attach: "enter",
};

/** What one visit to a group remembers from step to step. */
interface Visit {
  newcomers: Set<string>;
  guarded: Map<string, boolean>;
}

/** Closes the gap between where devices are and where they should be, one step at a time. */
export class Reconciler {
  private readonly awaitedStarts = new WeakMap<Entry, Vm | undefined>();
  private readonly guarding = new Set<Promise<void>>();
  private closed = false;

  constructor(
    private readonly parts: Omit<Parts, "choices" | "answers">,
    private readonly planner: Planner,
    private readonly announcer: Announcer,
    private readonly setbacks: Setbacks,
  ) {}

  /** Must not run twice at once for one lane. */
  async reconcile(lane: string): Promise<void> {
    const { roster, leases, fleet } = this.parts;
    for (const lease of leases.all()) {
      const { device } = lease.debts;
      if (laneOf(device) !== lane || roster.get(device.id) || this.closed) continue;
      await leases.liquidate(lease);
      retryOverlaps(roster, this.setbacks);
    }
    const visited = new Set<Entry>();
    for (const entry of roster.inLane(lane)) {
      if (visited.has(entry)) continue;
      for (const member of roster.groupOf(entry)) visited.add(member);
      await this.visit(entry);
    }
    fleet.prune((vm) => leases.all().some((lease) => isLeasedTo(lease, vm)));
  }

  /** Resolves once the changes of authorization that are under way have ended. */
  async guardIdle(): Promise<void> {
    await Promise.allSettled(this.guarding);
  }

  close(): void {
    this.closed = true;
  }

  private async visit(leader: Entry): Promise<void> {
    const visit: Visit = { newcomers: new Set(), guarded: new Map() };
    while (!this.closed && !leader.gone) {
      const entries = this.parts.roster.groupOf(leader);
      for (const entry of entries) this.planner.refresh(entry);
      const group = entries.map((entry) => new Situation(entry, this.parts));
      const step = nextStep(group, { ...visit, isSticky: (lease) => this.parts.leases.isSticky(lease) });
      if (!step) return this.conclude(group);
      await this.attempt(step, entries, visit);
    }
  }

  private async attempt(step: Step, entries: Entry[], visit: Visit): Promise<void> {
    const { entry } = step.member;
    const phase = PHASES[step.kind];
    const goal = goalKey(entry.goal);
    if (phase === "leave") entry.activity = "detaching";
    if (phase === "enter" && step.member.isAwaited) entry.activity = "attaching";
    for (const member of entries) this.announcer.publish(member);
    try {
      // Refused and noted in one go, or the news that the other device is back could slip in between.
      if (phase === "enter" && !step.member.lease) refuseOverlap(entry.device, this.parts);
      await this.perform(step, entries, visit);
    } catch (error) {
      this.planner.refresh(entry);
      // A failure on the way to an abandoned goal says nothing about the new one.
      if (goalKey(entry.goal) === goal) this.fail(step, asFailure(error, "host_error"));
    }
    entry.activity = null;
  }

  private async perform(step: Step, entries: Entry[], visit: Visit): Promise<void> {
    const { leases, roster } = this.parts;
    const { entry } = step.member;
    const { device } = entry;
    switch (step.kind) {
      case "adopt":
        await leases.adopt(device, step.vm.config, step.vm.handover(device.kind) ?? step.member.purpose().handover);
        // Until now, the hypervisor's hold on a disk passed for the host's.
        entry.stale = true;
        return this.keep(entries);
      case "detach":
        entry.stale = true;
        await untilUnplugged(entry, step.vm.detach(device.id));
        if (entry.setback?.phase === "leave") clearSetback(entry);
        return this.announcer.logDetached(entry, step.vm);
      case "withdraw":
      case "release":
      case "unprepare":
        return leases[step.kind](step.lease);
      case "end":
        leases.end(step.lease);
        return retryOverlaps(roster, this.setbacks);
      case "guard":
        if (device.kind === "usb") await this.guard(device, step.authorized);
        visit.guarded.set(device.id, step.authorized);
        entry.tolerated &&= step.authorized;
        return;
      case "prepare":
      case "take":
      case "add":
        visit.guarded.delete(device.id);
        return leases.perform(step.kind, device, step.purpose);
      case "attach":
        await this.attach(entry, step.vm, step.purpose);
        visit.newcomers.add(device.id);
        if (entries.some((member) => member.goal.place === "vm" && !step.vm.attachmentOf(member.device.id))) return;
        return this.keep(entries);
    }
  }

  private async guard(device: UsbDevice, authorized: boolean): Promise<void> {
    const change = this.parts.host.usbGuard.setAuthorized(device, authorized);
    this.guarding.add(change);
    await change.finally(() => this.guarding.delete(change));
  }

  private async attach(entry: Entry, vm: Vm, purpose: Purpose): Promise<void> {
    const { leases, fleet } = this.parts;
    const { device, verdict } = entry;
    const lease = leases.offer(device, purpose);
    const { guestReset, readOnly, qemuUseRootBus } = (verdict.to === "vm" && verdict.rule) || {};
    const isWanted = (): boolean => {
      this.planner.refresh(entry);
      const { goal, gone } = entry;
      return !gone && goal.place === "vm" && fleet.named(goal.vm) === vm && fleet.holders(device.id).length === 0;
    };
    await untilUnplugged(entry, vm.attach(device, { guestReset, readOnly, qemuUseRootBus }, isWanted));
    leases.markInUse(lease);
    clearSetback(entry);
    this.announcer.logAttached(entry, vm);
  }

  private fail(step: Step, failure: Failure): void {
    const { entry, target } = step.member;
    const { device } = entry;
    if (entry.gone || failure.code === "superseded") return;
    const phase = PHASES[step.kind];
    const { hook } = step.member.purpose();
    this.setbacks.record(entry, phase, failure, device.kind === "pci" || hook !== null);
    if (!target || phase !== "enter" || failure.code === "vm_not_ready" || failure.code === "device_gone") return;
    this.parts.emit({ type: "attach_failed", device, vm: target.name, failure });
  }

  /** There is nothing more to do for now. */
  private conclude(group: Situation[]): void {
    const entries = group.map(({ entry }) => entry);
    for (const { entry, target, hasArrived, isSetApart } of group) {
      const { setback } = entry;
      const wasRetried = setback?.due && (setback.phase === "host" || isSetApart);
      if (wasRetried || (hasArrived && setback?.phase !== "host")) clearSetback(entry);
      if (target && hasArrived) entry.intent = { ...entry.intent, managed: true, mustChoose: false, vm: target.name };
      // Nothing announces the moment at which a socket that exists begins to accept.
      const down = target?.state === "down" ? target : undefined;
      if (this.awaitedStarts.get(entry) !== down) down?.expect();
      this.awaitedStarts.set(entry, down);
    }
    if (group.some(({ isSetApart }) => isSetApart) && entries.every(({ setback }) => !setback || setback.due)) {
      this.keep(entries);
    }
    for (const entry of entries) {
      this.announcer.publish(entry);
      this.parts.roster.record(entry);
    }
  }

  private keep(entries: Entry[]): void {
    const { leases } = this.parts;
    for (const lease of entries.flatMap(({ device }) => leases.of(device.id) ?? [])) leases.keep(lease);
  }
}

/** The next device in this port must not wait for a frozen VM that the last one was meant for. */
async function untilUnplugged(entry: Entry, work: Promise<void>): Promise<void> {
  try {
    await new Promise<void>((resolve, reject) => {
      entry.interrupt = () => reject(new Failure("device_gone", `${entry.device.label} was unplugged`));
      work.then(resolve, reject);
    });
  } finally {
    entry.interrupt = null;
  }
}
