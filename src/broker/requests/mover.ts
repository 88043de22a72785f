import { allOrFailures, Failure } from "../../common/failure.ts";
import type { Vm } from "../actual/vm.ts";
import type { Vms } from "../actual/vms.ts";
import type { DeviceRecord, DeviceTable } from "../desired/device-table.ts";
import { allowedVms } from "../desired/goal.ts";
import type { Intent } from "../desired/intent.ts";
import type { PendingRequests } from "../desired/pending-requests.ts";
import type { Planner } from "../desired/planner.ts";
import type { Retries } from "../reconcile/retries.ts";
import type { DeviceSnapshot, Snapshots } from "../reconcile/snapshot.ts";
import { superseded, whyNotMoved } from "./refusals.ts";

export interface MoverOptions {
  table: DeviceTable;
  planner: Planner;
  pending: PendingRequests;
  vms: Vms;
  snapshots: Snapshots;
  retries: Retries;
  reasonOf(record: DeviceRecord): string;
  /** Resolves once the reconciler has looked at the device's queue again. */
  enqueue(record: DeviceRecord): Promise<void>;
}

/** What every request does: find its devices, change what is wanted, wait for the reconciler, and explain a failure. */
export class Mover {
  constructor(private readonly options: MoverOptions) {}

  /** A snapshot with a plan that is worked out anew, since a reply must not rest on an old one. */
  find(id: string): DeviceSnapshot {
    const record = this.options.table.get(id);
    if (!record) throw new Failure("device_gone", "the device is no longer connected");
    for (const member of this.options.table.groupOf(record)) this.options.planner.invalidate(member);
    return this.snapshot(record);
  }

  snapshot(record: DeviceRecord): DeviceSnapshot {
    return this.options.snapshots.of(record);
  }

  vmNamed(name: string): Vm {
    const { vms } = this.options;
    const vm = vms.named(name);
    if (vm) return vm;
    const names = vms.configured().map((known) => known.name);
    throw new Failure("unknown_vm", `there is no VM named ${name}; the config has ${names.join(", ") || "none"}`);
  }

  /** The members of the device's group that are meant for a VM. */
  passedThroughWith(record: DeviceRecord): DeviceRecord[] {
    const { table, planner } = this.options;
    return table.groupOf(record).filter((member) => allowedVms(planner.planOf(member).verdict).length > 0);
  }

  /** Calls `work` once for each group that has one of the devices, with the members that are meant for a VM. */
  async forEachGroup(
    ids: readonly string[],
    work: (first: DeviceRecord, group: DeviceRecord[]) => Promise<void>,
  ): Promise<void> {
    const groups = new Map<DeviceRecord, DeviceRecord[]>();
    for (const id of ids.filter((candidate) => this.options.table.get(candidate))) {
      const group = this.passedThroughWith(this.find(id).record);
      if (group[0]) groups.set(group[0], group);
    }
    await allOrFailures([...groups].map(([first, group]) => work(first, group)));
  }

  /** Asks `target`, and the VMs that may have the device but have not said so lately. */
  async refreshVms(record: DeviceRecord, target: Vm | undefined): Promise<void> {
    const { holders, possibleHolder } = this.snapshot(record);
    const involved = new Set([target, possibleHolder, ...holders.filter((vm) => vm.state !== "running")]);
    await Promise.all([...involved].map((vm) => vm?.refresh()));
  }

  /** Changes the devices' intent, and has the reconciler try at once, whatever failed before. */
  async apply(group: readonly DeviceRecord[], change: Partial<Intent> = {}): Promise<void> {
    const { table, retries } = this.options;
    for (const record of group) table.setIntent(record, change);
    for (const record of group.flatMap((member) => table.groupOf(member))) retries.clear(record);
    await this.reconcile(group);
  }

  async reconcile(group: readonly DeviceRecord[]): Promise<void> {
    await Promise.all(group.map(this.options.enqueue));
  }

  /** Like `apply`, and rejects unless the devices are then in no VM. */
  async takeOut(first: DeviceRecord, group: readonly DeviceRecord[], change: Partial<Intent> = {}): Promise<void> {
    const claim = this.options.pending.claim(group, null);
    const { target } = this.snapshot(first);
    const applied = this.apply(group, change);
    // A VM that has just started may have come up with the device.
    await Promise.all([applied, this.refreshVms(first, target?.state === "down" ? target : undefined)]);
    await this.reconcile([first]);
    const stuck = group.find((record) => !record.gone && this.mayBeInVm(record));
    if (stuck) throw claim.isCurrent() ? this.whyNot(stuck) : superseded(stuck.device);
  }

  mayBeInVm(record: DeviceRecord): boolean {
    const { isHeld, possibleHolder } = this.snapshot(record);
    return isHeld || possibleHolder !== undefined;
  }

  whyNot(record: DeviceRecord): Failure {
    const { snapshots, reasonOf } = this.options;
    return whyNotMoved(snapshots.of(record), snapshots.groupOf(record), reasonOf(record));
  }
}
