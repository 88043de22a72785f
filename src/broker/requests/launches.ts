import type { Requester } from "../control.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { returnsToHost } from "../desired/goal.ts";
import type { VmStarts } from "../desired/holds/vm-starts.ts";
import { type Mover, refusalToEnter } from "./mover.ts";

/** Takes a VM's cards from the host before it starts, and gives back those with `returnToHost` if it does not. */
export class Launches {
  constructor(
    private readonly mover: Mover,
    private readonly starts: VmStarts,
  ) {}

  async reserve(vm: string, by: Requester): Promise<void> {
    await this.mover.vmNamed(vm).refresh();
    for (const { device } of this.cardsOf(vm)) {
      const card = this.mover.find(device.id);
      if (card.isDetached) continue;
      this.mover.requireAuthority(card.record, by);
      const refusal = refusalToEnter(card);
      if (refusal) throw refusal;
    }
    try {
      await this.starts.whilePreparing(vm, this.returningCards(vm).length > 0, () => this.takeCards(vm));
    } catch (error) {
      await this.giveBack(vm);
      throw error;
    }
  }

  beforeStart(vm: string): Promise<void> {
    return this.mover.vmNamed(vm).whileStopped(() => this.reserve(vm, "host"));
  }

  afterStop(vm: string): Promise<void> {
    return this.mover.vmNamed(vm).whileStopped(() => this.giveBack(vm));
  }

  private async takeCards(vm: string): Promise<void> {
    const { mover } = this;
    const ids = this.cardsOf(vm).map(({ device }) => device.id);
    await mover.forEachGroup(ids, async ({ record, plan }, group) => {
      if (plan.goal.place === "host") return;
      mover.endHolds(group);
      await mover.retry(group);
      const { isDetached, isInVm, hasArrived, handover } = mover.snapshot(record);
      if (isDetached) return;
      const isReady = isInVm ? hasArrived : handover?.done.has("take");
      const hasFailed = mover.groupOf(record).some(({ failedStep }) => failedStep);
      if (!isReady || hasFailed) throw mover.whyNot(record);
    });
  }

  private giveBack(vm: string): Promise<void> {
    this.starts.end(vm);
    return this.mover.reconcile(this.returningCards(vm));
  }

  private cardsOf(vm: string): DeviceRecord[] {
    const { table, planOf } = this.mover.context;
    return table.all().filter((record) => record.device.kind === "pci" && planOf(record).goal.vm === vm);
  }

  private returningCards(vm: string): DeviceRecord[] {
    return this.cardsOf(vm).filter((record) => returnsToHost(this.mover.context.planOf(record)));
  }
}
