import { Failure } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import type { Requester } from "../control.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { allowedVms, isReleased, returnsToHost, startingVms } from "../desired/goal.ts";
import type { VmStarts } from "../desired/holds/vm-starts.ts";
import type { Mover } from "./mover.ts";
import { refusalToEnter } from "./refusals.ts";

/** How long a start waits for a VM that has its card, and may be shutting down. */
const TURN_TIMEOUT_MS = 15_000;

/** Takes a VM's cards from the host before it starts, and gives back those with `returnToHost` if it does not. */
export class Launches {
  constructor(
    private readonly mover: Mover,
    private readonly starts: VmStarts,
  ) {}

  async prepareStart(vm: string, by: Requester): Promise<void> {
    await this.mover.vmNamed(vm).refresh();
    const wait = this.rivalOf(vm);
    if (wait) {
      this.mover.context.log.info(`The start of ${vm} waits, as ${wait}`);
      await waitUntil(() => !this.rivalOf(vm), TURN_TIMEOUT_MS);
    }
    // There is no await between this check and the hold, or two starts could both pass it.
    const rival = this.rivalOf(vm);
    if (rival) throw new Failure("in_use", rival);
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
    // A hypervisor grabs the input devices on its command line, perhaps while Enter is still down.
    const { table, host, planOf } = this.mover.context;
    for (const record of table.all()) {
      if (record.device.kind === "evdev" && planOf(record).goal.vm === vm) await host.releaseKeys(record.device);
    }
  }

  beforeStart(vm: string, listed: readonly string[] = []): Promise<void> {
    const { table, choices, planOf } = this.mover.context;
    // The hypervisor would pull a released card from under the desktop. A refusal would be for good, since only a
    // running VM can end a release by an attach.
    for (const record of this.returningCards(vm)) {
      const group = table.groupOf(record).map(({ device }) => device);
      const isListed = group.some((device) => device.kind === "pci" && listed.includes(device.address));
      if (!isListed || !isReleased(planOf(record))) continue;
      choices.attach(group, null);
      void this.mover.reconcile([record]);
    }
    return this.mover.vmNamed(vm).whileStopped(() => this.prepareStart(vm, "host"));
  }

  afterStop(vm: string): Promise<void> {
    return this.mover.vmNamed(vm).whileStopped(() => this.giveBack(vm));
  }

  /** Says which other VM has its turn on one of this VM's cards. */
  private rivalOf(vm: string): string | undefined {
    for (const { device } of this.returningCards(vm)) {
      const { plan, holders } = this.mover.find(device.id);
      const rival = [...holders.map(({ name }) => name), ...startingVms(plan.holds)].find((name) => name !== vm);
      if (rival) return `${rival} has ${device.label}; shut ${rival} down first`;
    }
    return undefined;
  }

  private async takeCards(vm: string): Promise<void> {
    const { mover } = this;
    const ids = this.cardsOf(vm).map(({ device }) => device.id);
    await mover.forEachGroup(ids, async ({ record, plan }, group) => {
      if (plan.goal.place === "host") return;
      mover.endHolds(group, vm);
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
    return table.all().filter((card) => card.device.kind === "pci" && allowedVms(planOf(card).verdict).includes(vm));
  }

  private returningCards(vm: string): DeviceRecord[] {
    return this.cardsOf(vm).filter((record) => returnsToHost(this.mover.context.planOf(record)));
  }
}
