import { allOrFailures } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import type { Requester } from "../control.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { isHeldBy } from "../desired/goal.ts";
import type { Replugs } from "../desired/grants/replugs.ts";
import { skipsSuspend } from "../desired/holds/hold.ts";
import { isUnreserved } from "../desired/holds/reservations.ts";
import type { Sleep } from "../desired/holds/sleep.ts";
import type { Suspensions } from "../desired/holds/suspensions.ts";
import type { Mover } from "./mover.ts";
import { refusalToEnter, superseded, whyItStays } from "./refusals.ts";

/** The requests that take devices out of their VMs for a while: a script's suspend, and the host's sleep. */
export class SuspendRequests {
  constructor(
    private readonly mover: Mover,
    private readonly suspensions: Suspensions,
    private readonly sleep: Sleep,
    private readonly replugs: Pick<Replugs, "noteWake">,
  ) {}

  suspend(ids: readonly string[], by: Requester): Promise<string[]> {
    return this.mover.forEachGroup(ids, async (first, group) => {
      if (skipsSuspend(first.plan.rules)) return undefined;
      const warning = whyItStays(first, "suspend");
      if (warning) return warning;
      for (const record of group) this.suspensions.begin(record, by);
      await this.mover.takeOut(first.record, group);
      return undefined;
    });
  }

  resume(ids: readonly string[], by: Requester): Promise<string[]> {
    const { mover } = this;
    return mover.forEachGroup(ids, async ({ record, device, plan, isDetached }, group) => {
      if (isDetached || isUnreserved(plan)) {
        if (by === "host") for (const member of group) this.suspensions.requested(member);
        await mover.reconcile(group);
        return undefined;
      }
      mover.requireAuthority(record, by);
      const isSuperseded = mover.pending.watchForRemoval(record);
      await mover.refreshVms(record, mover.context.vms.named(plan.goal.vm ?? ""));
      if (isSuperseded()) throw superseded(device);
      mover.requireAuthority(record, by);
      mover.endHolds(group);
      await mover.retry(group);
      const outcome = mover.snapshot(record);
      if (record.gone || (outcome.hasArrived && !outcome.fault)) return undefined;
      // A script's resume can come just before logind reports the wake, which then brings the device back.
      const stays = outcome.isInVm && isHeldBy(outcome.plan, "storage");
      const warning = stays ? whyItStays(outcome, "resume") : refusalToEnter(outcome)?.message;
      if (!warning) throw mover.whyNot(record);
      return warning;
    });
  }

  /** Resolves when the devices have left or the time is up, to those that should have left and have not. */
  async beforeSleep(timeoutMs: number): Promise<DeviceRecord[]> {
    const { mover, sleep } = this;
    sleep.set(true);
    const records = this.keptOutBySleep();
    let isSettled = false;
    void mover.retry(records).then(() => {
      isSettled = true;
    });
    const stillIn = (): DeviceRecord[] =>
      records.filter((record) => {
        const member = mover.snapshot(record);
        return sleep.hasBegun && !record.gone && member.mayBeInVm && !member.holders.some((vm) => member.stayIn(vm));
      });
    await waitUntil(() => !sleep.hasBegun || (isSettled && stillIn().length === 0), timeoutMs);
    return stillIn();
  }

  /** Rejects if a device cannot return to a VM that runs. */
  async afterWake(): Promise<void> {
    const { mover, sleep } = this;
    if (!sleep.hasBegun) return;
    const records = this.keptOutBySleep();
    this.replugs.noteWake();
    sleep.set(false);
    await allOrFailures(
      records.map(async (record) => {
        await mover.retry([record]);
        if (!record.gone && mover.snapshot(record).canAttach) throw mover.whyNot(record);
      }),
    );
  }

  private keptOutBySleep(): DeviceRecord[] {
    const { table, planOf } = this.mover.context;
    return table.all().filter((record) => {
      const plan = planOf(record);
      return isHeldBy(plan, "sleep") && plan.goal.place === "nowhere" && plan.verdict.to === "vm";
    });
  }
}
