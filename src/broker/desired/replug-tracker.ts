import { uptime } from "node:os";
import type { Device, UsbDevice } from "../../model/device.ts";
import type { Verdict } from "../../model/verdict.ts";
import type { DeviceRecord } from "./device-table.ts";
import type { Goal } from "./goal.ts";
import type { Intent } from "./intent.ts";

/** A device that is back this soon, and looks the same, only lost its connection for a moment. */
const DROPOUT_MS = 5000;
/** How long after a wake devices may take to enumerate again. */
const WAKING_MS = 30_000;
/** The two clocks are read at slightly different moments. */
const SHORTEST_SLEEP_MS = 1000;

interface Unplug {
  device: UsbDevice;
  intent: Intent;
  /** The VM that it was meant for. */
  vm: string | null;
  followMs: number;
  /** By a clock that stands still while the host sleeps. */
  at: number;
}

/** Carries a USB device's VM and approval over to the device that takes its place in the socket. */
export class ReplugTracker {
  private readonly lastUnplugs = new Map<string, Unplug>();
  private sleptMs: number;
  private wokeAt = Number.NEGATIVE_INFINITY;

  /** `sleepClock` tells how long the host has slept in all, give or take a constant. */
  constructor(private readonly sleepClock: () => number = () => uptime() * 1000 - performance.now()) {
    this.sleptMs = sleepClock();
  }

  /** Only for a real wake, since it gives a look-alike longer to inherit an approval. */
  noteWake(): void {
    this.wokeAt = performance.now();
  }

  noteUnplug({ device, intent }: DeviceRecord, { goal, verdict }: { goal?: Goal; verdict?: Verdict } = {}): void {
    if (device.kind !== "usb") return;
    const isMeantForVm = goal?.place === "vm" || goal?.state === "suspended";
    const vm = (isMeantForVm && goal.vm) || null;
    const followMs = ((verdict?.to === "vm" && verdict.rule?.follow) || 0) * 1000;
    this.lastUnplugs.set(placeOf(device), { device, intent, vm, followMs, at: performance.now() });
  }

  forgetApprovals(isRevoked: (device: UsbDevice) => boolean): void {
    for (const unplug of this.lastUnplugs.values()) {
      if (isRevoked(unplug.device)) unplug.intent = { ...unplug.intent, ruling: undefined };
    }
  }

  /** The device that was last in the new one's socket, and what the new one takes over from it. */
  notePlug(device: Device): { predecessor?: UsbDevice; carriedOver: Partial<Intent> } {
    const unplug = device.kind === "usb" ? this.lastUnplugs.get(placeOf(device)) : undefined;
    if (device.kind !== "usb" || !unplug) return { carriedOver: {} };
    this.lastUnplugs.delete(placeOf(device));
    return { predecessor: unplug.device, carriedOver: this.carriedOver(device, unplug) };
  }

  private carriedOver(device: UsbDevice, { device: predecessor, intent, vm, followMs, at }: Unplug): Partial<Intent> {
    const awayMs = performance.now() - at;
    const carried: Partial<Intent> = {};
    if (vm !== null && awayMs < followMs) {
      carried.vm = vm;
      carried.follows = { origin: intent.follows?.origin ?? predecessor, vm };
    }
    if (!looksTheSame(device, predecessor)) return carried;
    const sleptThrough = awayMs < WAKING_MS && (intent.suspendedBy === "sleep" || this.isWaking());
    if (vm !== null && (sleptThrough || intent.suspended)) carried.vm = vm;
    if (intent.ruling?.verdict === "allow" && (sleptThrough || awayMs < DROPOUT_MS)) carried.ruling = intent.ruling;
    return carried;
  }

  private isWaking(): boolean {
    const sleptMs = this.sleepClock();
    if (sleptMs - this.sleptMs > SHORTEST_SLEEP_MS) this.noteWake();
    this.sleptMs = sleptMs;
    return performance.now() - this.wokeAt < WAKING_MS;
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
