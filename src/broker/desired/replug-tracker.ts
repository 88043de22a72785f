import { now } from "../../common/clock.ts";
import type { Device, UsbDevice } from "../../model/device.ts";
import type { Verdict } from "../../model/verdict.ts";
import type { DeviceRecord } from "./device-table.ts";
import type { Goal } from "./goal.ts";
import type { Intent } from "./intent.ts";

/** A device that is back this soon, and looks the same, only lost its connection for a moment. */
const DROPOUT_MS = 5000;
/** How long after a wake devices may take to enumerate again. */
const WAKING_MS = 30_000;

interface Unplug {
  device: UsbDevice;
  intent: Intent;
  /** The VM that it was meant for. */
  vm: string | null;
  followMs: number;
  /** It was meant for the host or a VM. */
  wasLetIn: boolean;
  /** By a clock that stands still while the host sleeps. */
  at: number;
}

interface Replug {
  /** The device that was last in the new one's socket. */
  predecessor?: UsbDevice;
  /** What the new one takes over from it. */
  carriedOver: Partial<Intent>;
  /** The predecessor's intent, if it was let in, looked the same, and left only because the host slept. */
  workedBeforeSleep?: Intent;
}

/** Carries a USB device's VM and approval over to the device that takes its place in the socket. */
export class ReplugTracker {
  private readonly lastUnplugs = new Map<string, Unplug>();
  private wokeAt = Number.NEGATIVE_INFINITY;

  /** Only for a real wake, since it gives a look-alike longer to inherit an approval. */
  noteWake(): void {
    this.wokeAt = now();
  }

  noteUnplug({ device, intent }: DeviceRecord, { goal, verdict }: { goal?: Goal; verdict?: Verdict } = {}): void {
    if (device.kind !== "usb") return;
    const isMeantForVm = goal?.place === "vm" || goal?.state === "suspended";
    const vm = (isMeantForVm && goal.vm) || null;
    const followMs = ((verdict?.to === "vm" && verdict.rule?.follow) || 0) * 1000;
    const wasLetIn = isMeantForVm || goal?.place === "host" || goal?.place === "untouched";
    this.lastUnplugs.set(placeOf(device), { device, intent, vm, followMs, wasLetIn, at: now() });
  }

  forgetApprovals(isRevoked: (device: UsbDevice) => boolean): void {
    for (const unplug of this.lastUnplugs.values()) {
      if (isRevoked(unplug.device)) unplug.intent = { ...unplug.intent, ruling: undefined };
    }
  }

  notePlug(device: Device): Replug {
    const unplug = device.kind === "usb" ? this.lastUnplugs.get(placeOf(device)) : undefined;
    if (device.kind !== "usb" || !unplug) return { carriedOver: {} };
    this.lastUnplugs.delete(placeOf(device));
    const isBack = unplug.wasLetIn && looksTheSame(device, unplug.device) && this.sleptThrough(unplug);
    return {
      predecessor: unplug.device,
      carriedOver: this.carriedOver(device, unplug),
      ...(isBack && { workedBeforeSleep: unplug.intent }),
    };
  }

  private carriedOver(device: UsbDevice, unplug: Unplug): Partial<Intent> {
    const { device: predecessor, intent, vm, followMs, at } = unplug;
    const awayMs = now() - at;
    const carried: Partial<Intent> = {};
    if (vm !== null && awayMs < followMs) {
      carried.vm = vm;
      carried.follows = { origin: intent.follows?.origin ?? predecessor, vm };
    }
    if (!looksTheSame(device, predecessor)) return carried;
    const sleptThrough = this.sleptThrough(unplug);
    if (vm !== null && (sleptThrough || intent.suspended)) carried.vm = vm;
    // A one-off loan ends with the unplug, however short.
    const isDropout = awayMs < DROPOUT_MS && !intent.ruling?.loan;
    if (intent.ruling?.verdict === "allow" && (sleptThrough || isDropout)) carried.ruling = intent.ruling;
    return carried;
  }

  private sleptThrough({ intent, at }: Unplug): boolean {
    return now() - at < WAKING_MS && (intent.suspendedBy === "sleep" || now() - this.wokeAt < WAKING_MS);
  }
}

function placeOf(device: UsbDevice): string {
  return device.socket ?? device.sysName;
}

function looksTheSame(a: UsbDevice, b: UsbDevice): boolean {
  const traits = ({ identity, deviceClass, interfaces, malformed }: UsbDevice): string =>
    JSON.stringify([identity, deviceClass, interfaces, malformed]);
  return traits(a) === traits(b);
}
