import type { Vm, VmChange } from "../actual/vm.ts";
import { isHandedTo } from "../actual/vms.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { allowedVms } from "../desired/goal.ts";
import type { Context } from "../desired/owner.ts";
import type { Retries } from "../reconcile/retries.ts";
import type { StatusPublisher } from "../status/publisher.ts";

/** Tells the owners of holds and grants what a hypervisor has said, and queues the devices that it concerns. */
export class VmEvents {
  constructor(
    private readonly context: Pick<Context, "table" | "handovers" | "enqueue" | "owners" | "lastPlanOf">,
    private readonly retries: Retries,
    private readonly publisher: Pick<StatusPublisher, "vmChanged" | "publishedVmOf">,
  ) {}

  refreshed(vm: Vm, change: VmChange): void {
    const { table, enqueue } = this.context;
    const { previous, hinted, freed, restarted, left = [] } = change;
    const changed = previous !== vm.state;
    const startedOrStopped = restarted || (changed && previous !== "unknown" && [previous, vm.state].includes("down"));
    if (changed) this.publisher.vmChanged(vm, previous);
    if (freed) this.portFreed(vm);
    for (const id of left) this.noteLeft(id, vm, vm.state === "running" && !startedOrStopped);
    for (const owner of this.context.owners) owner.vmRefreshed?.(vm, { ...change, startedOrStopped });

    for (const record of table.all().filter((one) => this.concerns(vm, one))) {
      for (const member of table.groupOf(record)) {
        if (startedOrStopped) this.retries.clear(member);
        else if (hinted || changed) this.retries.scheduleRetry(member);
      }
      void enqueue(record);
    }
  }

  portFreed(vm: Vm): void {
    this.retries.retryAll("no_free_port", vm.name);
    // The device that left may be the disk that another one overlaps.
    this.retries.retryAll("in_use");
  }

  /** A device has left a VM without a detach. */
  private noteLeft(id: string, vm: Vm, isStillRunning: boolean): void {
    const { table, enqueue } = this.context;
    const record = table.get(id);
    if (!record) return;
    table.setMayLackDrivers(record, true);
    const goal = this.context.lastPlanOf(record)?.goal;
    if (isStillRunning && goal?.place === "vm" && goal.vm === vm.name) this.retries.noteLoss(record, goal);
    void enqueue(record);
  }

  private concerns(vm: Vm, record: DeviceRecord): boolean {
    const { id } = record.device;
    const plan = this.context.lastPlanOf(record);
    return (
      (plan !== undefined && allowedVms(plan.verdict).includes(vm.name)) ||
      this.publisher.publishedVmOf(record) === vm.name ||
      vm.attachmentOf(id) !== undefined ||
      isHandedTo(this.context.handovers.of(id), vm)
    );
  }
}
