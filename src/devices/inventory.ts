import { existsSync } from "node:fs";
import { backoffMs, type Delays } from "../common/backoff.ts";
import { messageOf } from "../common/failure.ts";
import { isPresent, listDevices } from "../linux/sysfs.ts";
import type { UdevRecord } from "../linux/udev.ts";
import type { Device } from "../model/device.ts";
import type { HostListener } from "./host.ts";
import type { DeviceReader, ReadContext } from "./reader.ts";

/** About ten seconds in all. */
const RETRY_DELAYS: Delays = { firstMs: 10, longestMs: 5120 };
const MAX_RETRIES = 10;

interface InventoryOptions {
  sysRoot: string;
  readers: readonly DeviceReader[];
  context: ReadContext;
  listener?: Pick<HostListener, "present" | "gone">;
  maxRetries?: number;
}

/** One try at reading one path. A newer one for the same path replaces it. */
interface Attempt {
  reader: DeviceReader;
  sysPath: string;
  retries: number;
  timer?: NodeJS.Timeout;
}

/** The devices that are there now. Events are only hints: sysfs decides what is present. */
export class Inventory {
  private readonly known = new Map<string, Device>();
  private readonly attempts = new Map<string, Attempt>();

  constructor(private readonly options: InventoryOptions) {}

  devices(): Device[] {
    return [...this.known.values()];
  }

  /** Compares everything with sysfs. `reread` includes facts that only a new config can change. */
  async scan({ reread = false } = {}): Promise<void> {
    const { sysRoot, readers } = this.options;
    for (const sysPath of [...this.known.keys()].reverse()) this.dropIfUnplugged(sysPath);
    const reads = readers.flatMap((reader) =>
      listDevices(sysRoot, reader.subsystem)
        .filter((sysPath) => reader.accepts?.(sysPath) !== false)
        .filter((sysPath) => reread || !(reader.constant && this.known.has(sysPath)))
        .map((sysPath) => this.refresh(reader, sysPath)),
    );
    await Promise.all(reads);
  }

  /** Takes one event. Returns false when it shows that an earlier one was lost. */
  handle(event: UdevRecord): boolean {
    const { sysPath, subsystem, properties } = event;
    const reader = this.options.readers.find((candidate) => candidate.subsystem === subsystem);
    if (!reader || reader.accepts?.(sysPath) === false) return true;
    const displaced = this.dropIfUnplugged(sysPath);
    if (properties.ACTION === "remove" || (reader.constant && this.known.has(sysPath))) return true;
    const whole = reader.partOf?.(event);
    if (whole) void this.refresh(reader, whole);
    void this.refresh(reader, sysPath, event);
    if (properties.ACTION === "add") return !displaced;
    return !(reader.constant && this.known.has(sysPath));
  }

  close(): void {
    for (const sysPath of this.attempts.keys()) this.cancel(sysPath);
  }

  /** Synchronous unless the reader is not. Never throws or rejects for a device that cannot be read. */
  private refresh(reader: DeviceReader, sysPath: string, event?: UdevRecord, retries = 0): void | Promise<void> {
    const attempt: Attempt = { reader, sysPath, retries };
    this.cancel(sysPath);
    this.attempts.set(sysPath, attempt);
    if (reader.ignores?.(sysPath, this.options.context)) return this.finishAttempt(attempt, [null]);
    let found: Found | Promise<Found>;
    try {
      const record = event ?? this.options.context.lookUp(sysPath);
      if (record === null || reader.outdated?.(record)) return this.cancel(sysPath);
      found = this.readWithCompanions(reader, record);
    } catch (error) {
      return this.retry(attempt, error);
    }
    if (!(found instanceof Promise)) return this.finishAttempt(attempt, found);
    return found.then(
      (devices) => this.finishAttempt(attempt, devices),
      (error: unknown) => this.retry(attempt, error),
    );
  }

  private readWithCompanions(reader: DeviceReader, record: UdevRecord): Found | Promise<Found> {
    const { context } = this.options;
    const device = reader.read(record, context);
    if (device instanceof Promise) return device.then((read) => [read]);
    const companions = device === null ? [] : (reader.companions?.(device) ?? []);
    const records = companions.flatMap((sysPath) => (this.known.has(sysPath) ? [] : (context.lookUp(sysPath) ?? [])));
    return [device, ...records.map((companion) => reader.read(companion, context) as Device | null)];
  }

  private finishAttempt(attempt: Attempt, found: Found): void {
    if (this.attempts.get(attempt.sysPath) !== attempt) return;
    this.attempts.delete(attempt.sysPath);
    const previous = this.known.get(attempt.sysPath);
    if (previous && previous.id !== found[0]?.id) {
      // A disk's partitions leave with its medium.
      const parts = this.devices().filter((other) => other.unit === previous.unit && isBelow(other, previous));
      for (const device of [...parts, previous]) this.drop(device);
      for (const part of parts) void this.refresh(attempt.reader, part.sysPath);
    }
    for (const device of found) {
      // A device that left while it was read may have some facts of the next device in its place.
      if (device !== null && isPresent(device)) this.keep(device);
    }
  }

  private retry(attempt: Attempt, error: unknown): void {
    const { reader, sysPath, retries } = attempt;
    if (this.attempts.get(sysPath) !== attempt) return;
    const isThere = existsSync(sysPath);
    if (isThere && retries < (this.options.maxRetries ?? MAX_RETRIES)) {
      const again = (): void => void this.refresh(reader, sysPath, undefined, retries + 1);
      attempt.timer = setTimeout(again, backoffMs(retries + 1, RETRY_DELAYS)).unref();
      return;
    }
    this.attempts.delete(sysPath);
    if (isThere) this.options.context.log.warn(`Ignoring the device at ${sysPath}: ${messageOf(error)}`);
  }

  private cancel(sysPath: string): void {
    clearTimeout(this.attempts.get(sysPath)?.timer);
    this.attempts.delete(sysPath);
  }

  private keep(device: Device): void {
    const previous = this.known.get(device.sysPath);
    if (previous && JSON.stringify(previous) === JSON.stringify(device)) return;
    this.known.set(device.sysPath, device);
    this.options.listener?.present(device);
  }

  private dropIfUnplugged(sysPath: string): boolean {
    const device = this.known.get(sysPath);
    // The kernel takes `uevent` away before it announces a removal, and the folder only afterwards.
    if (!device || (isPresent(device) && existsSync(`${sysPath}/uevent`))) return false;
    this.drop(device);
    return true;
  }

  private drop(device: Device): void {
    this.known.delete(device.sysPath);
    this.options.listener?.gone(device.id);
  }
}

/** The device that was asked for, then its companions. */
type Found = (Device | null)[];

function isBelow(device: Device, parent: Device): boolean {
  return device.sysPath.startsWith(`${parent.sysPath}/`);
}
