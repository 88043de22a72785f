import { allOrFailures } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import type { DeviceRecord, DeviceTable } from "../desired/device-table.ts";
import { type Intent, NOT_SUSPENDED } from "../desired/intent.ts";
import type { PendingRequests } from "../desired/pending-requests.ts";
import type { ReplugTracker } from "../desired/replug-tracker.ts";
import type { Executor } from "../reconcile/executor.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";
import type { Mover } from "./mover.ts";

const ASLEEP: Partial<Intent> = { suspended: true, suspendedBy: "sleep" };

const isAsleep = ({ intent }: DeviceRecord): boolean => intent.suspendedBy === "sleep";

export interface SleepOptions {
  table: DeviceTable;
  pending: PendingRequests;
  replugs: Pick<ReplugTracker, "noteWake">;
  executor: Pick<Executor, "activityOf">;
  mover: Mover;
}

/** Keeps devices out of their VMs while the host sleeps. The journal has each suspension, so a restart loses none. */
export class Sleep {
  private hasBegun = false;

  constructor(private readonly options: SleepOptions) {}

  /** The suspension for a device that is plugged in now, or whose other suspension ends now. Empty while awake. */
  get pendingSuspension(): Partial<Intent> {
    return this.hasBegun ? ASLEEP : {};
  }

  /** Resolves when the devices have left or the time is up, to those that are still in a VM. */
  async begin(timeoutMs: number): Promise<DeviceRecord[]> {
    const { table, pending, executor, mover } = this.options;
    this.hasBegun = true;
    const leaving = new Set<DeviceRecord>();
    const staying = new Set<DeviceRecord>();
    // USB devices go first: they leave at once, while the others need the guest's consent.
    const usbFirst = table.all().toSorted((a, b) => Number(b.device.kind === "usb") - Number(a.device.kind === "usb"));
    for (const member of usbFirst.map((record) => mover.snapshot(record)).filter(leavesForSleep)) {
      const isForeign = member.holders.some((vm) => !member.wasPutIn(vm));
      for (const record of mover.passedThroughWith(member.record)) (isForeign ? staying : leaving).add(record);
    }
    const records = [...leaving].filter((record) => !staying.has(record));
    pending.claim(records, null);
    let isApplied = false;
    void mover.apply(records, ASLEEP).then(() => {
      isApplied = true;
    });

    const stillIn = (): DeviceRecord[] => records.filter((one) => !one.gone && isAsleep(one) && mover.mayBeInVm(one));
    const isDone = (): boolean =>
      isApplied && stillIn().length === 0 && !records.some((one) => executor.activityOf(one));
    await waitUntil(() => !this.hasBegun || isDone(), timeoutMs);
    return stillIn();
  }

  /** Ends every suspension for sleep. Rejects if a device cannot return to a VM that runs. */
  async end(): Promise<void> {
    const { table, replugs, mover } = this.options;
    const records = table.all().filter(isAsleep);
    if (this.hasBegun || records.length > 0) replugs.noteWake();
    this.hasBegun = false;
    await allOrFailures(
      records.map(async (record) => {
        await mover.apply([record], NOT_SUSPENDED);
        if (!record.gone && mover.snapshot(record).canAttach) throw mover.whyNot(record);
      }),
    );
  }
}

/** A device that only waits for its VM counts too, or it could be attached as the host goes to sleep. */
function leavesForSleep({ record, plan: { goal, verdict } }: DeviceSnapshot): boolean {
  const stays = verdict.to === "vm" && verdict.rule?.skipOnSuspend;
  return (goal.place === "vm" && !stays) || isAsleep(record);
}
