import { allOrFailures, asFailure, Failure } from "../../common/failure.ts";
import type { Host } from "../../devices/host.ts";
import type { Settings } from "../../model/config.ts";
import { isAnswerable, type UserDecision } from "../../model/verdict.ts";
import type { Answer } from "../../policy/answers.ts";
import type { Choices } from "../../state/choices.ts";
import { NeedsRestart } from "../../vmm/shared/failures.ts";
import type { Vm } from "../actual/vm.ts";
import type { Vms } from "../actual/vms.ts";
import type { Requester } from "../control.ts";
import type { DeviceRecord, DeviceTable } from "../desired/device-table.ts";
import { isIsolated } from "../desired/goal.ts";
import { NOT_SUSPENDED, WANTED_IN_VM } from "../desired/intent.ts";
import type { PendingRequests } from "../desired/pending-requests.ts";
import type { Prompts } from "../desired/prompts.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";
import type { Mover } from "./mover.ts";
import { detachEnded, notForAnyVm, superseded, takenOutByHost, vmNotAllowed } from "./refusals.ts";

export interface RequestsOptions {
  config(): Settings;
  host: Pick<Host, "handovers" | "protection" | "resetUsb">;
  table: DeviceTable;
  pending: PendingRequests;
  choices: Choices;
  prompts: Prompts;
  vms: Pick<Vms, "named">;
  mover: Mover;
  /** Runs a job in the device's queue, so that the reconciler takes no step meanwhile. */
  exclusively(record: DeviceRecord, job: () => Promise<void>): Promise<void>;
}

/** An attach of a device that no rule sends to the VM. */
export interface Loan {
  decision: UserDecision;
  /** Called once the device is in the VM. If it throws, the device goes back. */
  keep(): void;
}

/** A request changes what is wanted, lets the reconciler work, and then reports the outcome. See `Control`. */
export class Requests {
  private readonly mover: Mover;

  constructor(private readonly options: RequestsOptions) {
    this.mover = options.mover;
  }

  async attach(id: string, vmName: string | null, by: Requester): Promise<void> {
    const { mover } = this;
    const found = mover.find(id);
    const { record, plan } = found;
    if (plan.verdict.to !== "vm") throw notForAnyVm(found);
    const vm = mover.vmNamed(vmName ?? plan.goal.vm ?? "");
    if (!plan.verdict.vms.includes(vm.name)) throw vmNotAllowed(found, vm.name);
    this.requireAuthority(this.options.table.groupOf(record), by);
    await this.moveTo(record, vm, { chosenVm: plan.verdict.rule?.userChooses ? vm.name : null });
  }

  /** `chosenVm` is remembered as the user's pick among the VMs of a rule. */
  async moveTo(
    record: DeviceRecord,
    vm: Vm,
    { chosenVm = null, loan }: { chosenVm?: string | null; loan?: Loan },
  ): Promise<void> {
    const { table, pending, choices } = this.options;
    const { mover } = this;
    const group = table.groupOf(record);
    const devices = () => group.map(({ device }) => device);
    const wasDetached = mover.snapshot(record).plan.detached;
    const claim = pending.claim(group, vm.name);
    const requireCurrent = (): void => {
      if (record.gone) throw mover.whyNot(record);
      if (!claim.isCurrent()) throw superseded(record.device);
    };

    try {
      await mover.refreshVms(record, vm);
      requireCurrent();
      const obstacle = vm.obstacle();
      if (obstacle) throw obstacle;
      choices.requireRoomFor(devices(), chosenVm);
      await claim.attempt(async () => {
        await mover.apply(group);
        requireCurrent();
        const { hasArrived, fault, target } = mover.snapshot(record);
        const failure = hasArrived && !fault && target?.name === vm.name ? null : mover.whyNot(record);
        // "vmm args" leaves a detached device out, so the detach must end even though the attach has failed.
        const needsRestart = group.some((member) => mover.snapshot(member).failedStep?.failure instanceof NeedsRestart);
        if (failure && !needsRestart) throw failure;
        loan?.keep();
        choices.attach(devices(), chosenVm);
        for (const member of group) table.setIntent(member, { ...WANTED_IN_VM, vm: vm.name });
        if (failure) throw wasDetached ? detachEnded(failure) : failure;
      }, loan?.decision);
    } finally {
      // After a failure, this puts the devices back where they were.
      if (claim.isCurrent()) await mover.reconcile(group);
    }
  }

  async detach(id: string, by: Requester): Promise<void> {
    await this.takeOut(this.mover.find(id), { released: false, by });
  }

  async release(id: string, by: Requester): Promise<void> {
    const { table, host, exclusively } = this.options;
    const { mover } = this;
    const { record } = mover.find(id);
    const group = table.groupOf(record);
    this.requireAuthority(group, by);
    const isolated = group.find((member) => isIsolated(mover.snapshot(member).plan.verdict));
    if (isolated) {
      throw new Failure("not_allowed", `${isolated.device.label} is in isolatedPciDevices, so it stays off the host`);
    }
    const [passedThrough] = mover.passedThroughWith(record);
    if (passedThrough) await this.takeOut(mover.snapshot(passedThrough), { released: true, by });
    await exclusively(record, async () => {
      const members = group.map((member) => mover.snapshot(member));
      const busy = members.find(({ handover, isHeld }) => handover || isHeld);
      if (busy) throw mover.whyNot(busy.record);
      const cards = members.filter(({ device }) => device.kind === "pci" && !device.bridge);
      await allOrFailures(
        cards.map((card) => host.handovers[card.purpose().handover].release(card.device, { byUser: true })),
      );
    });
  }

  suspend(ids: readonly string[], by: Requester): Promise<void> {
    const { mover } = this;
    return mover.forEachGroup(ids, async (first, group) => {
      const member = mover.snapshot(first);
      // A suspend names no device, so it leaves alone what somebody else put in a VM, except for cards.
      if (first.device.kind !== "pci" && member.holders.some((vm) => !member.wasPutIn(vm))) return;
      // A guest must not take over the host's suspension, nor a script the one for sleep: it could then end it too
      // early.
      const staysAsItIs = by === "guest" ? group.some(isSuspendedByHost) : first.intent.suspendedBy === "sleep";
      await mover.takeOut(first, group, staysAsItIs ? {} : { suspended: true, suspendedBy: by });
    });
  }

  resume(ids: readonly string[], by: Requester): Promise<void> {
    const { pending, vms } = this.options;
    const { mover } = this;
    return mover.forEachGroup(ids, async (first, group) => {
      const { goal, detached } = mover.snapshot(first).plan;
      if (detached) return by === "guest" ? undefined : mover.apply(group, NOT_SUSPENDED);
      this.requireAuthority(group, by);
      const isSuperseded = pending.watchForRemoval(first);
      await mover.refreshVms(first, goal.vm === undefined ? undefined : vms.named(goal.vm));
      if (isSuperseded()) throw superseded(first.device);
      this.requireAuthority(group, by);
      await mover.apply(group, WANTED_IN_VM);
      const { hasArrived, fault } = mover.snapshot(first);
      if (!first.gone && (!hasArrived || fault)) throw mover.whyNot(first);
    });
  }

  async reserve(vmName: string, by: Requester): Promise<void> {
    const { table } = this.options;
    const { mover } = this;
    await mover.vmNamed(vmName).refresh();
    const cards = table.all().filter((record) => {
      if (record.device.kind !== "pci") return false;
      const { goal } = mover.snapshot(record).plan;
      return goal.vm === vmName && goal.place !== "host";
    });
    await mover.forEachGroup(
      cards.map(({ device }) => device.id),
      async (first, group) => {
        if (by === "guest" && group.some(isSuspendedByHost)) throw takenOutByHost(first.device);
        for (const member of group) table.setLaunching(member, true);
        await mover.apply(group, WANTED_IN_VM);
        for (const member of group) table.setLaunching(member, false);
        const { plan, isHeld, hasArrived, handover } = mover.snapshot(first);
        if (plan.detached) return;
        const isReady = isHeld ? hasArrived : handover?.done.has("take");
        const hasFailed = table.groupOf(first).some((member) => mover.snapshot(member).failedStep);
        if (!isReady || hasFailed) throw mover.whyNot(first);
      },
    );
  }

  async resetUsb(id: string, by: Requester): Promise<void> {
    const { host, table, exclusively } = this.options;
    const { record, device } = this.mover.find(id);
    if (device.kind !== "usb") throw new Failure("unsupported", `${device.label} is not a USB device`);
    this.requireAuthority([record], by);
    await exclusively(record, async () => {
      const protection = host.protection(device);
      if (protection) throw new Failure("protected", `${device.label} is not reset, because ${protection}`);
      await host.resetUsb(device);
    });
    table.setMayLackDrivers(record, true);
    await this.mover.reconcile([record]);
  }

  async answer(id: string, answer: Answer): Promise<void> {
    const { config, table, pending, prompts, vms } = this.options;
    const { mover } = this;
    const { record, device, plan } = mover.find(id);
    const { verdict } = plan;
    if (device.kind !== "usb" || !config().usbAuthorization.enable) {
      throw new Failure("unsupported", "answers are for USB devices, and need usbAuthorization.enable");
    }
    if (!isAnswerable(verdict))
      throw new Failure("not_allowed", `no answer applies to ${device.label}, because ${verdict.reason}`);

    prompts.answer(record, device, answer);
    pending.claim([record], answer.vm);
    void mover.reconcile(answer.permanent ? table.all().filter((other) => other !== record) : []);
    await mover.refreshVms(record, answer.vm === null ? undefined : vms.named(answer.vm));
    await mover.apply([record]);
    const { plan: outcome, hasArrived, failedStep } = mover.snapshot(record);
    const isDone = outcome.goal.place === "vm" ? hasArrived : !mover.mayBeInVm(record) && !failedStep;
    if (isDone && !record.gone) return;
    const { code, message } = mover.whyNot(record);
    throw new Failure(code, `the answer was accepted, but ${message}`);
  }

  async takeOut(found: DeviceSnapshot, { released, by }: { released: boolean; by: Requester }): Promise<void> {
    if (found.plan.verdict.to !== "vm") throw notForAnyVm(found);
    const { choices } = this.options;
    const group = this.mover.passedThroughWith(found.record);
    const devices = group.map(({ device }) => device);
    const isHostsAlready = by === "guest" && devices.some((device) => choices.isDetachedByHost(device));
    let unsaved: Failure | undefined;
    try {
      if (!isHostsAlready) choices.detach(devices, { released, byGuest: by === "guest" });
    } catch (error) {
      unsaved = asFailure(error);
    }
    this.options.table.setMayLackDrivers(found.record, true);
    await this.mover.takeOut(found.record, group);
    if (!unsaved) return;
    throw new Failure(unsaved.code, `it is detached, but only until the daemon restarts: ${unsaved.message}`);
  }

  /** A confined guest cannot undo what the host's administrator did. */
  private requireAuthority(group: readonly DeviceRecord[], by: Requester): void {
    if (by !== "guest") return;
    const kept = group.find(
      (record) => isSuspendedByHost(record) || this.options.choices.isDetachedByHost(record.device),
    );
    if (kept) throw takenOutByHost(kept.device);
  }
}

function isSuspendedByHost({ intent }: DeviceRecord): boolean {
  return intent.suspended && intent.suspendedBy !== "guest";
}
