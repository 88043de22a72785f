import { allOrFailures, deviceGone, Failure } from "../../common/failure.ts";
import { noVmNamed } from "../../common/text.ts";
import type { Device, UsbDevice } from "../../model/device.ts";
import type { Vm } from "../actual/vm.ts";
import type { Requester } from "../control.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { isIsolated } from "../desired/goal.ts";
import type { Context } from "../desired/owner.ts";
import type { NamingRequest, PendingRequests } from "../desired/pending-requests.ts";
import type { Planner } from "../desired/planner.ts";
import type { Retries } from "../reconcile/retries.ts";
import type { DeviceSnapshot, Snapshots } from "../reconcile/snapshot.ts";
import { notAnswering, notForAnyVm, superseded } from "./refusals.ts";

/** What every request does: find its devices, wait for the reconciler to move them, and explain a failure. */
export class Mover {
  constructor(
    readonly context: Context,
    readonly planner: Pick<Planner, "planOf" | "invalidate" | "verdictIf">,
    private readonly snapshots: Snapshots,
    private readonly retries: Pick<Retries, "clear">,
    private readonly reasonOf: (record: DeviceRecord) => string,
    readonly pending: PendingRequests,
  ) {}

  /** A snapshot with a plan that is worked out anew, since a reply must not rest on an old one. */
  find(id: string): DeviceSnapshot {
    const record = this.context.table.get(id);
    if (!record) throw new Failure("device_gone", "the device is no longer connected");
    for (const member of this.context.table.groupOf(record)) this.planner.invalidate(member);
    return this.snapshot(record);
  }

  findUsb(id: string): { record: DeviceRecord; device: UsbDevice } {
    const { record, device } = this.find(id);
    if (device.kind !== "usb") throw new Failure("unsupported", `${device.label} is not a USB device`);
    return { record, device };
  }

  snapshot(record: DeviceRecord): DeviceSnapshot {
    return this.snapshots.of(record);
  }

  groupOf(record: DeviceRecord): DeviceSnapshot[] {
    return this.snapshots.groupOf(record);
  }

  vmNamed(name: string): Vm {
    const { vms } = this.context;
    const vm = vms.named(name);
    if (vm) return vm;
    const known = vms.configured().map((one) => one.name);
    throw new Failure("unknown_vm", noVmNamed(name, known));
  }

  /** The members of the device's group that are meant for a VM. */
  passedThroughWith(record: DeviceRecord): DeviceRecord[] {
    return this.context.table.groupOf(record).filter((member) => this.planner.planOf(member).verdict.to === "vm");
  }

  /**
   * Calls `work` once for each group that has one of the devices, with the members that are meant for a VM.
   * Resolves to the warnings that it gives.
   */
  async forEachGroup(
    ids: readonly string[],
    work: (first: DeviceSnapshot, group: DeviceRecord[]) => Promise<string | undefined>,
  ): Promise<string[]> {
    const groups = new Map<DeviceRecord, DeviceRecord[]>();
    for (const id of ids.filter((candidate) => this.context.table.get(candidate))) {
      const group = this.passedThroughWith(this.find(id).record);
      if (group[0]) groups.set(group[0], group);
    }
    const warnings = await allOrFailures([...groups].map(([first, group]) => work(this.snapshot(first), group)));
    return warnings.flatMap((warning) => warning ?? []);
  }

  /** Asks `target`, and the VMs that may have the device but have not said so lately. */
  async refreshVms(record: DeviceRecord, target: Vm | undefined): Promise<void> {
    const { holders, possibleHolder } = this.snapshot(record);
    const involved = new Set([target, possibleHolder, ...holders.filter((vm) => vm.state !== "running")]);
    await Promise.all([...involved].map((vm) => vm?.refresh()));
  }

  /** See `Owner.requested`. */
  endHolds(group: readonly DeviceRecord[], vm?: string): void {
    for (const record of group) for (const owner of this.context.owners) owner.requested?.(record, vm);
  }

  /** Has the reconciler try at once, whatever failed before. */
  retry(group: readonly DeviceRecord[]): Promise<void> {
    for (const record of group.flatMap((member) => this.context.table.groupOf(member))) this.retries.clear(record);
    return this.reconcile(group);
  }

  async reconcile(group: readonly DeviceRecord[]): Promise<void> {
    await Promise.all(group.map(this.context.enqueue));
  }

  /** For devices whose goal is outside the VMs. Rejects unless they are then in none. */
  async takeOut(first: DeviceRecord, group: readonly DeviceRecord[], request?: NamingRequest): Promise<void> {
    const ticket = this.pending.register(group, null);
    await ticket.attempt(request, async () => {
      const { target } = this.snapshot(first);
      // A VM that has just started may have come up with the device.
      await Promise.all([this.retry(group), this.refreshVms(first, target?.state === "down" ? target : undefined)]);
      await this.reconcile([first]);
      const stuck = group.find((record) => !record.gone && this.snapshot(record).mayBeInVm);
      if (stuck) throw ticket.isCurrent() ? this.whyNot(stuck) : superseded(stuck.device);
    });
  }

  /** A confined guest cannot undo what the host did. */
  requireAuthority(record: DeviceRecord, by: Requester): void {
    if (by !== "guest" || !this.groupOf(record).some(({ plan }) => plan.bindsGuests)) return;
    throw new Failure(
      "not_allowed",
      `the host took ${record.device.label} out of its VM, and a guest cannot undo that`,
    );
  }

  refusalToRelease(record: DeviceRecord): Failure | null {
    const isolated = this.groupOf(record).find(({ plan }) => isIsolated(plan.verdict));
    if (!isolated) return null;
    return new Failure("not_allowed", `${isolated.device.label} is in isolatedPciDevices, so it stays off the host`);
  }

  /** Why a device is not where a request wanted it. */
  whyNot(record: DeviceRecord): Failure {
    const member = this.snapshot(record);
    const { device, plan, target, fault } = member;
    const about = ({ label }: Device, { code, message }: Failure): Failure => new Failure(code, `${label}: ${message}`);
    if (record.gone) return deviceGone(device);

    const silence = notAnswering(member);
    if (silence) return about(device, silence);
    const failed = [member, ...this.groupOf(record)].find(({ failedStep }) => failedStep);
    if (failed?.failedStep) return about(failed.device, failed.failedStep.failure);
    if (fault) return about(device, new Failure("unsupported", fault));
    const reason = this.reasonOf(record);
    if (member.isInVm) return about(device, new Failure("in_use", reason));
    const { verdict } = plan;
    if (verdict.to === "host" && verdict.cause === "protected") return notForAnyVm(member);
    const hasNoRunningVm = member.candidates.every((vm) => vm.state !== "running");
    if (verdict.to === "vm" && verdict.rule?.chooseVm === "running" && !target && hasNoRunningVm) {
      return about(device, new Failure("vm_down", reason));
    }
    return about(device, target?.obstacle() ?? new Failure("superseded", reason));
  }
}
