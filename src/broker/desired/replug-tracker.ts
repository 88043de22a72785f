import { uptime } from "node:os";
import type { Device, UsbDevice } from "../../model/device.ts";
import type { Entry } from "./device-table.ts";
import type { Intent } from "./goal.ts";

/** A device that is back this soon, and looks the same, only dropped out. */
const DROPOUT_MS = 5000;
/** How long after a wake devices may take to enumerate again. */
const WAKING_MS = 30_000;
/** The two clocks are read at slightly different moments. */
const SHORTEST_SLEEP_MS = 1000;

interface Departure {
  device: UsbDevice;
  intent: Intent;
  /** The VM that it was meant for. */
  vm: string | null;
  followMs: number;
  /** By a clock that stands still while the host sleeps. */
  at: number;
}

/** Passes on what was settled for a USB device to the one that takes its place in the socket. */
export class Succession {
  private readonly departures = new Map<string, Departure>();
  private sleptMs: number;
  private wokeAt = Number.NEGATIVE_INFINITY;

  /** `sleepClock` tells how long the host has slept in all, give or take a constant. */
  constructor(private readonly sleepClock: () => number = () => uptime() * 1000 - performance.now()) {
    this.sleptMs = sleepClock();
  }

  noteWake(): void {
    this.wokeAt = performance.now();
  }

  noteDeparture({ device, intent, goal, verdict }: Entry): void {
    if (device.kind !== "usb") return;
    const isMeantForVm = goal.place === "vm" || (goal.place === "aside" && goal.state === "suspended");
    const vm = (isMeantForVm && goal.vm) || null;
    const followMs = ((verdict.to === "vm" && verdict.rule?.follow) || 0) * 1000;
    this.departures.set(placeOf(device), { device, intent, vm, followMs, at: performance.now() });
  }

  inheritance(device: Device): Partial<Intent> {
    const departure = device.kind === "usb" ? this.departures.get(placeOf(device)) : undefined;
    if (device.kind !== "usb" || !departure) return {};
    this.departures.delete(placeOf(device));
    const { intent, vm, followMs } = departure;
    const awayMs = performance.now() - departure.at;
    const inherited: Partial<Intent> = {};

    if (vm !== null && awayMs < followMs) {
      Object.assign(inherited, { vm, follows: { origin: intent.follows?.origin ?? departure.device, vm } });
    }
    if (!looksTheSame(device, departure.device)) return inherited;
    const isWaking = intent.suspended || (awayMs < WAKING_MS && this.isWaking());
    if (isWaking && vm !== null) inherited.vm = vm;
    if ((isWaking || awayMs < DROPOUT_MS) && intent.ruling?.verdict === "allow") inherited.ruling = intent.ruling;
    return inherited;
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
