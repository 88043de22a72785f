import { now } from "../../../common/clock.ts";
import type { UsbDevice } from "../../../model/device.ts";
import type { DeviceRecord } from "../device-table.ts";
import { isHeldBy, type Plan } from "../goal.ts";
import type { Grants } from "./grants.ts";

/** A device that is back this soon, and looks the same, only lost its connection for a moment. */
const DROPOUT_MS = 5000;
/** How long after a wake devices may take to enumerate again. */
const WAKING_MS = 30_000;

/** Passes a USB device's grants on to the device that takes its place in the socket. */
export class Replugs {
  /** By socket. `at` is by a clock that stands still while the host sleeps. */
  private readonly unplugs = new Map<string, { record: DeviceRecord; device: UsbDevice; plan?: Plan; at: number }>();
  private wokeAt = Number.NEGATIVE_INFINITY;

  constructor(private readonly grants: Grants) {}

  /** Only for a real wake, since it gives a look-alike longer to inherit an approval. */
  noteWake(): void {
    this.wokeAt = now();
  }

  noteUnplug(record: DeviceRecord, plan: Plan | undefined): void {
    const { device } = record;
    if (device.kind === "usb") this.unplugs.set(placeOf(device), { record, device, plan, at: now() });
  }

  /** The unplugged devices whose grants may still be inherited. */
  departed(): DeviceRecord[] {
    return [...this.unplugs.values()].map(({ record }) => record);
  }

  /** `isBack`: the predecessor was let in, looked the same, and left only because the host slept. */
  inherit(record: DeviceRecord): { predecessor: UsbDevice | null; isBack: boolean } {
    const { grants } = this;
    const { device } = record;
    const unplug = device.kind === "usb" ? this.unplugs.get(placeOf(device)) : undefined;
    if (device.kind !== "usb" || !unplug) return { predecessor: null, isBack: false };
    this.unplugs.delete(placeOf(device));
    const { goal, verdict, holds = [] } = unplug.plan ?? {};
    const awayMs = now() - unplug.at;
    const isSame = looksTheSame(device, unplug.device);
    const hasSlept = isHeldBy({ holds }, "sleep") || now() - this.wokeAt < WAKING_MS;
    const sleptThrough = isSame && hasSlept && awayMs < WAKING_MS;
    const outlasts = { plug: false, sleep: sleptThrough, dropout: sleptThrough || (isSame && awayMs < DROPOUT_MS) };
    for (const grant of grants.of(unplug.record)) if (outlasts[grant.lifetime]) grants.give(record, grant);

    const wasSuspended = goal?.place !== "vm" && goal?.state === "suspended";
    const vm = goal?.place === "vm" || wasSuspended ? goal.vm : undefined;
    const follows = vm !== undefined && verdict?.to === "vm" && awayMs < (verdict.rule?.follow ?? 0) * 1000;
    const origin = grants.find(unplug.record, "follow")?.origin ?? unplug.device;
    if (follows) grants.give(record, { source: "follow", lifetime: "plug", origin });
    if (vm !== undefined && (follows || sleptThrough || (isSame && wasSuspended))) {
      grants.give(record, { source: "choice", lifetime: "plug", vm });
      const request = grants.find(unplug.record, "request");
      if (request) grants.give(record, request);
    }
    const wasLetIn = vm !== undefined || goal?.place === "host" || goal?.place === "untouched";
    return { predecessor: unplug.device, isBack: wasLetIn && sleptThrough };
  }
}

export function placeOf(device: Pick<UsbDevice, "socket" | "sysName">): string {
  return device.socket ?? device.sysName;
}

function looksTheSame(a: UsbDevice, b: UsbDevice): boolean {
  const traits = ({ identity, deviceClass, interfaces, malformed }: UsbDevice): string =>
    JSON.stringify([identity, deviceClass, interfaces, malformed]);
  return traits(a) === traits(b);
}
