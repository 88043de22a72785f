import { asFailure, CostlyRefusal, type Failure, InUseByProgram } from "../../common/failure.ts";
import { queueKeyOf } from "../../model/device.ts";
import type { Vm } from "../actual/vm.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { goalKey, isHeldBy, returnsToHost } from "../desired/goal.ts";
import type { Context } from "../desired/owner.ts";
import type { Executor } from "./executor.ts";
import type { Retries } from "./retries.ts";
import type { DeviceSnapshot, Snapshots } from "./snapshot.ts";
import { nextStep, PHASES, type Progress, type Step } from "./steps.ts";

/** Hears what the reconciler does, to tell clients and the log. */
export interface ReconcileListener {
  /** The device's state may have changed. */
  publish(record: DeviceRecord): void;
  attached(record: DeviceRecord, vm: Vm): void;
}

/** Closes the gap between where devices are and where they should be, one step at a time. */
export class Reconciler {
  /** For each device, the stopped VM whose start is being watched for. */
  private readonly awaitedStarts = new WeakMap<DeviceRecord, Vm | undefined>();
  private closed = false;

  constructor(
    private readonly context: Pick<Context, "table" | "vms" | "handovers" | "owners" | "log" | "emit">,
    private readonly parts: { snapshots: Snapshots; executor: Executor; retries: Retries; listener: ReconcileListener },
  ) {}

  /** Must not run twice at once for one queue. */
  async reconcile(queueKey: string): Promise<void> {
    const { table, handovers, vms } = this.context;
    for (const handover of handovers.inQueue(queueKey)) {
      if (table.get(handover.undo.device.id) || this.closed) continue;
      await handovers.undoAll(handover);
      this.parts.retries.retryAll("in_use");
    }
    const visited = new Set<DeviceRecord>();
    for (const record of table.inQueue(queueKey)) {
      if (visited.has(record)) continue;
      for (const member of table.groupOf(record)) visited.add(member);
      await this.reconcileGroup(record, queueKey);
    }
    vms.prune(() => handovers.all());
  }

  close(): void {
    this.closed = true;
  }

  private async reconcileGroup(first: DeviceRecord, queueKey: string): Promise<void> {
    const progress: Progress = { authorized: new Map(), attached: new Set() };
    // A card that moves to another IOMMU group is in the hands of that group's queue from then on.
    while (!this.closed && !first.gone && queueKeyOf(first.device) === queueKey) {
      const group = this.parts.snapshots.groupOf(first);
      for (const { record, failedStep } of group) if (!failedStep) this.parts.retries.clear(record);
      const step = nextStep(group, progress);
      if (!step) return this.finish(group);
      await this.attempt(step, group, progress);
    }
  }

  private async attempt(step: Step, group: DeviceSnapshot[], progress: Progress): Promise<void> {
    const { executor, listener } = this.parts;
    // There is no await between this check and the start of the step, or an overlapping device could be lent meanwhile.
    const obstacle = executor.obstacleTo(step);
    if (obstacle) return this.failed(step, group, obstacle);
    if (executor.findsHiddenUse(step, group)) return;
    try {
      await executor.run(step, () => {
        for (const { record } of group) listener.publish(record);
      });
    } catch (error) {
      return this.failed(step, group, asFailure(error, "host_error"));
    }
    this.succeeded(step, group, progress);
  }

  private succeeded(step: Step, group: DeviceSnapshot[], progress: Progress): void {
    const { retries, listener } = this.parts;
    const { record, failedStep } = step.member;
    if (step.kind === "authorize") progress.authorized.set(record, step.authorized);
    else if (PHASES[step.kind] === "enter") progress.authorized.delete(record);

    if (step.kind === "adopt") this.keepOffHost(group);
    if (step.kind === "end") retries.retryAll("in_use");
    if (step.kind === "detach") {
      if (failedStep?.phase === "leave") retries.clear(record);
      this.context.log.info(`Detached ${record.device.label} from ${step.vm.name}`);
    }
    if (step.kind === "attach") {
      retries.clear(record);
      listener.attached(record, step.vm);
      progress.attached.add(record);
      const isMissing = ({ plan, device }: DeviceSnapshot): boolean =>
        plan.goal.place === "vm" && !step.vm.attachmentOf(device.id);
      if (!group.some(isMissing)) this.keepOffHost(group);
    }
  }

  private failed({ kind, member }: Step, group: DeviceSnapshot[], failure: Failure): void {
    const { snapshots, retries } = this.parts;
    const { record, device, target } = member;
    const goal = goalKey(member.plan.goal);
    if (record.gone || failure.code === "superseded") return;
    // A failure on the way to an abandoned goal says nothing about the new one.
    if (goalKey(snapshots.of(record).plan.goal) !== goal) return;
    const phase = PHASES[kind];
    // Each further try would stop and start the desktop.
    const stopsDesktop = kind === "prepare" && member.purpose().stopsDesktop === true;
    const final = stopsDesktop || (kind === "take" && group.some(({ plan }) => returnsToHost(plan)));
    const disruptive = device.kind === "pci" || member.purpose().hook !== null || failure instanceof CostlyRefusal;
    retries.add(record, { phase, failure, goal, final }, disruptive);
    const isDelay = failure.code === "vm_not_ready" || failure instanceof InUseByProgram;
    if (!target || phase !== "enter" || isDelay || failure.code === "device_gone") return;
    this.context.emit({ type: "attach_failed", device, vm: target.name, failure });
  }

  /** There is nothing more to do for the group for now. */
  private finish(group: DeviceSnapshot[]): void {
    const { retries, listener } = this.parts;
    let isStuck = false;
    for (const member of group) {
      const { record, failedStep, hasArrived } = member;
      // A card that only comes along with its group has no attach that would clear its failure.
      const isCompanion = failedStep?.phase === "enter" && !member.target;
      const wasRetried = failedStep?.due && (failedStep.phase === "host" || member.mustBeOffHost || isCompanion);
      // It could not be taken out again after its group failed, and no later pass rolls it back.
      const staysAfterAll = hasArrived && failedStep?.phase === "leave";
      if (wasRetried || staysAfterAll) retries.clear(record);
      else if (failedStep && !failedStep.due) isStuck = true;
      this.watchForStart(member);
    }
    if (!isStuck && group.some(({ mustBeOffHost }) => mustBeOffHost)) this.keepOffHost(group);
    for (const member of group) {
      this.remember(member);
      listener.publish(member.record);
    }
  }

  /** No event marks the moment at which a VM's socket begins to accept connections. */
  private watchForStart({ record, target }: DeviceSnapshot): void {
    const stopped = target?.state === "down" ? target : undefined;
    if (this.awaitedStarts.get(record) !== stopped) stopped?.expectStart();
    this.awaitedStarts.set(record, stopped);
  }

  /** Saves what the next daemon must know about the device. */
  private remember({ record, plan, target, hasArrived, handover, isDetached }: DeviceSnapshot): void {
    for (const owner of this.context.owners) owner.settled?.(record, plan, hasArrived ? target : undefined);
    if (isHeldBy(plan, "vm-start") && handover && !isDetached) this.context.handovers.markLaunched(handover);
    if (plan.verdict.to !== "host") this.context.table.saveNotes(record);
  }

  private keepOffHost(group: DeviceSnapshot[]): void {
    const { handovers } = this.context;
    for (const { record } of group) {
      const handover = handovers.of(record.device.id);
      if (handover) handovers.keepOffHost(handover);
    }
  }
}
