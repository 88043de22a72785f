import type { Requester } from "../control.ts";
import type { DeviceRecord, DeviceTable } from "../desired/device-table.ts";
import type { VmStarts } from "../desired/vm-starts.ts";
import type { Mover } from "./mover.ts";
import type { Requests } from "./requests.ts";

export interface LaunchesOptions {
  table: Pick<DeviceTable, "all">;
  starts: VmStarts;
  mover: Mover;
  requests: Pick<Requests, "reserve">;
}

/** Takes a VM's cards from the host before it starts, and gives back those with `returnToHost` if it does not. */
export class Launches {
  constructor(private readonly options: LaunchesOptions) {}

  async reserve(vm: string, by: Requester): Promise<void> {
    const { starts, requests } = this.options;
    if (this.returningCards(vm).length === 0) return requests.reserve(vm, by);
    starts.begin(vm);
    try {
      await requests.reserve(vm, by);
    } catch (error) {
      await this.giveBack(vm);
      throw error;
    }
    starts.startTimeout(vm);
  }

  beforeStart(vm: string): Promise<void> {
    return this.options.mover.vmNamed(vm).whileStopped(() => this.reserve(vm, "host"));
  }

  afterStop(vm: string): Promise<void> {
    return this.options.mover.vmNamed(vm).whileStopped(() => this.giveBack(vm));
  }

  private giveBack(vm: string): Promise<void> {
    this.options.starts.end(vm);
    return this.options.mover.reconcile(this.returningCards(vm));
  }

  private returningCards(vm: string): DeviceRecord[] {
    const { table, mover } = this.options;
    return table.all().filter((record) => {
      if (record.device.kind !== "pci") return false;
      const { returnsToHost, goal } = mover.snapshot(record).plan;
      return returnsToHost && goal.vm === vm;
    });
  }
}
