import type { UsbDevice } from "../../../model/device.ts";
import { byArrival, hostConditions, matchesAmong } from "../../../policy/host-conditions.ts";
import type { DeviceRecord } from "../device-table.ts";
import { isHeldBy } from "../goal.ts";
import type { Context, Owner } from "../owner.ts";

type UsbRecord = DeviceRecord & { device: UsbDevice };

const isUsb = (record: DeviceRecord): record is UsbRecord => record.device.kind === "usb";

/**
 * Settles the conditions of host rules once for each plug. So the first keyboard stays when another is allowed, and a
 * second one does not get in by waiting for the first to be unplugged.
 */
export class Arrivals implements Owner {
  constructor(private readonly context: Pick<Context, "config" | "host" | "table" | "grants" | "planOf">) {}

  plugged(): void {
    if (hostConditions(this.context.config().policy).length > 0) this.configured();
  }

  configured(): void {
    const { config, host, table, grants } = this.context;
    const keys = hostConditions(config().policy).map(({ key }) => key);
    const noted = (record: DeviceRecord) => grants.find(record, "arrival")?.earlier ?? {};
    const records = table.all().filter(isUsb);
    if (keys.length === 0) for (const record of records) grants.revoke(record, "arrival");
    const isNew = (record: DeviceRecord): boolean => keys.some((key) => !(key in noted(record)));
    const newcomers = records.filter(isNew);
    if (newcomers.length === 0) return;

    const allowed = records.filter((record) => !isNew(record) && this.isLetIn(record)).map(({ device }) => device);
    // A new rule must not swap the keyboard that is in use for one that is blocked.
    const rank = ({ device }: UsbRecord): number => Number(!host.usbGuard.isAuthorized(device));
    for (const record of newcomers.sort((a, b) => rank(a) - rank(b) || byArrival(a.device, b.device))) {
      const earlier = { ...matchesAmong(config().policy, allowed), ...noted(record) };
      grants.give(record, { source: "arrival", lifetime: "plug", earlier });
      table.saveNotes(record);
      if (this.isLetIn(record)) allowed.push(record.device);
    }
  }

  /** One that waits only for the screen to be unlocked counts, or all that came meanwhile would be the first. */
  private isLetIn(record: UsbRecord): boolean {
    const plan = this.context.planOf(record);
    const isForHost = isHeldBy(plan, "screen-lock") ? plan.hostVerdict().to === "host" : plan.goal.place === "host";
    return isForHost && this.context.host.isPresent(record.device);
  }
}
