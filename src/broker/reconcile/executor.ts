import { deviceGone, Failure } from "../../common/failure.ts";
import type { Device } from "../../model/device.ts";
import type { PreparationStep, Purpose } from "../actual/handovers.ts";
import type { UsbGuardState } from "../actual/usb-guard-state.ts";
import type { Vm } from "../actual/vm.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { attachOptionsOf, goalKey, hookOf, isHeldBy } from "../desired/goal.ts";
import type { Context } from "../desired/owner.ts";
import type { Planner } from "../desired/planner.ts";
import type { HookResets } from "./hook-resets.ts";
import { asWaitIfBusy, hostProgramIn } from "./host-programs.ts";
import type { DeviceSnapshot } from "./snapshot.ts";
import { PHASES, type Step } from "./steps.ts";

/** `host` is any other step: one that users do not see as a state of the device. */
export type Activity = "attaching" | "detaching" | "host";

/** Carries out steps, and knows which are under way. */
export class Executor {
  private readonly running = new Map<DeviceRecord, { activity: Activity; onUnplug?(): void }>();

  constructor(
    private readonly context: Pick<Context, "host" | "table" | "vms" | "handovers">,
    private readonly planner: Planner,
    private readonly usbGuard: UsbGuardState,
    private readonly hookResets: HookResets,
  ) {}

  activityOf(record: DeviceRecord): Activity | undefined {
    return this.running.get(record)?.activity;
  }

  /** Ends the wait for a hypervisor, so that the next device in this port does not wait for a frozen VM. */
  unplugged(record: DeviceRecord): void {
    this.running.get(record)?.onUnplug?.();
  }

  /** `started` is called once `activityOf` shows the step. */
  async run(step: Step, started: () => void): Promise<void> {
    const { record, canAttach } = step.member;
    const phase = PHASES[step.kind];
    const activity = phase === "leave" ? "detaching" : phase === "enter" && canAttach ? "attaching" : "host";
    this.running.set(record, { activity });
    try {
      started();
      await this.perform(step);
    } finally {
      this.running.delete(record);
    }
  }

  /** Why the step must not be taken now, because somebody else uses the device. */
  obstacleTo(step: Step): Failure | null {
    const { host, vms } = this.context;
    const storage = step.kind === "authorize" && !step.authorized && step.member.storageBehind;
    if (storage) return new Failure("in_use", `it cannot be blocked while a VM can write to ${storage.label}`);
    const overlap = PHASES[step.kind] === "enter" ? this.overlapOf(step.member.device) : null;
    return overlap ?? hostProgramIn(step, host, vms);
  }

  /** Two writers on one medium ruin it, so only one of a disk, its partitions and its parents is lent at a time. */
  private overlapOf(device: Device): Failure | null {
    const { table, handovers, vms } = this.context;
    const isLent = ({ device: { id } }: DeviceRecord): boolean => Boolean(handovers.of(id) ?? vms.holders(id)[0]);
    const other = table.overlapping(device).find(isLent);
    return other ? new Failure("in_use", `it overlaps ${other.device.label}, which is already given to a VM`) : null;
  }

  /** A last check before a step takes a device from the host. True if it changed the goal of one of the group. */
  findsHiddenUse(step: Step, group: readonly DeviceSnapshot[]): boolean {
    const takesIt =
      step.kind === "authorize" ? !step.authorized : PHASES[step.kind] === "enter" && !step.member.handover;
    return takesIt && group.filter(({ record }) => this.planner.probe(record)).length > 0;
  }

  private async perform(step: Step): Promise<void> {
    const { host, table, handovers } = this.context;
    const { member } = step;
    const { record, device, failedStep } = member;
    // Not at each retry after a refusal, since somebody may be typing.
    const isLikelyToMove = !failedStep || failedStep.failure.code === "vm_not_ready";
    const moves = step.kind === "attach" || step.kind === "detach";
    if (device.kind === "evdev" && moves && isLikelyToMove) await host.releaseKeys(device);
    switch (step.kind) {
      case "adopt":
        return this.adopt(member, step.vm);
      case "detach":
        return this.detach(member, step.vm);
      case "withdraw":
        return this.withHook(member, step.handover.undo.added, () => handovers.withdraw(step.handover));
      case "release":
        await handovers.release(step.handover);
        return table.setMayLackDrivers(record, false);
      case "unprepare":
        return this.withHook(member, step.handover.undo.prepared, () => handovers.unprepare(step.handover));
      case "end":
        return handovers.end(step.handover);
      case "authorize":
        // Otherwise the next daemon would not know of an approval that it has inherited.
        if (step.authorized) table.saveNotes(record);
        if (device.kind === "usb") await this.usbGuard.setAuthorized(device, step.authorized);
        return;
      case "bindDrivers":
        if (device.kind === "usb") await host.bindUsbDrivers(device);
        return table.setMayLackDrivers(record, false);
      case "prepare":
      case "take":
      case "add":
        return this.prepare(member, step.kind, step.purpose);
      case "attach":
        return this.attach(member, step.vm, step.purpose);
    }
  }

  private async adopt(member: DeviceSnapshot, vm: Vm): Promise<void> {
    const { handovers } = this.context;
    const { record, device, plan } = member;
    const method = vm.handover(device.kind) ?? member.purpose().handover;
    await handovers.adopt(device, vm.config, method, attachOptionsOf(plan.verdict));
    // Until now, the hypervisor's use of a disk looked like the host's.
    this.planner.invalidate(record);
  }

  private async detach({ record, device, plan }: DeviceSnapshot, vm: Vm): Promise<void> {
    // logind waits only a few seconds, and a VM takes one call at a time, so before sleep no call waits for a guest.
    const waitForGuest = !isHeldBy(plan, "sleep");
    try {
      await this.untilUnplugged(record, vm.detach(device.id, { waitForGuest }));
    } finally {
      this.planner.invalidate(record);
    }
  }

  private prepare(member: DeviceSnapshot, kind: PreparationStep, purpose: Purpose): Promise<void> {
    const { device } = member;
    const perform = (): Promise<void> => this.context.handovers.perform(kind, device, purpose);
    if (kind === "take") return perform();
    return device.kind === "pci"
      ? this.withHook(member, true, perform)
      : this.hookResets.limitRestarts(device, perform);
  }

  private async attach({ record, device, plan }: DeviceSnapshot, vm: Vm, purpose: Purpose): Promise<void> {
    const { host, handovers, vms } = this.context;
    const options = attachOptionsOf(plan.verdict);
    const handover = handovers.recordOffer(device, purpose, options);
    const isWanted = (): boolean => {
      const { goal, verdict } = this.planner.planOf(record);
      if (hookOf(verdict) !== hookOf(plan.verdict)) return false;
      const isSameGoal = goal.place === "vm" && goalKey(goal) === goalKey(plan.goal) && vms.named(goal.vm) === vm;
      return !record.gone && isSameGoal && vms.holders(device.id).length === 0;
    };
    await this.untilUnplugged(record, vm.attach(device, options, isWanted)).catch((error: unknown) => {
      // A device that waits is retried for ever, and its hook must not run that often.
      throw purpose.hook ? error : asWaitIfBusy(error, device, vm, host);
    });
    handovers.markInUse(handover);
    this.hookResets.noteAttached(device);
    this.planner.invalidate(record);
  }

  private withHook({ record }: DeviceSnapshot, hook: unknown, step: () => Promise<void>): Promise<void> {
    return hook ? this.hookResets.followCards(this.context.table.groupOf(record), step) : step();
  }

  private untilUnplugged(record: DeviceRecord, work: Promise<void>): Promise<void> {
    const running = this.running.get(record);
    return new Promise((resolve, reject) => {
      if (running) running.onUnplug = () => reject(deviceGone(record.device));
      work.then(resolve, reject);
    });
  }
}
