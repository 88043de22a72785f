import { messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import type { Device } from "../../model/device.ts";
import type { Verdict } from "../../model/verdict.ts";
import type { Journal } from "../../state/journal.ts";
import type { DeviceView } from "../control.ts";
import type { Setback } from "../reconcile/retries.ts";
import type { Goal, Intent } from "./goal.ts";

/** One plug of one device, and all that the broker has in mind about it. */
export interface Entry {
  device: Device;
  intent: Intent;
  verdict: Verdict;
  goal: Goal;
  /** The user detached it, or another of its IOMMU group. */
  detached: boolean;
  /** Something happened since `verdict` and `goal` were worked out. */
  stale: boolean;
  /** It had a host driver before protection began, and keeps it. */
  tolerated: boolean;
  /** Its VM is about to be started with it. */
  launching: boolean;
  /** Where the latest request wants it. An earlier one tells by this that it was overtaken. */
  request: { vm: string | null } | null;
  activity: "attaching" | "detaching" | null;
  setback: Setback | null;
  /** What was last made known. */
  view: DeviceView | null;
  gone: boolean;
  /** Ends the wait for a hypervisor when the device is unplugged. */
  interrupt: (() => void) | null;
}

const UNDECIDED = "it has not been looked at yet";

/** Work is serial within a lane. A disk's partitions have one each, since only an overlap makes them wait. */
export function laneOf(device: Device): string {
  return device.kind === "block" ? device.sysPath : device.unit;
}

/** The devices that are plugged in. */
export class Roster {
  private readonly entries = new Map<string, Entry>();

  constructor(
    private readonly intents: Journal<Intent>,
    private readonly log: Log,
  ) {}

  get(id: string): Entry | undefined {
    return this.entries.get(id);
  }

  all(): Entry[] {
    return [...this.entries.values()];
  }

  inLane(lane: string): Entry[] {
    return this.all().filter((entry) => laneOf(entry.device) === lane);
  }

  /** The devices that move together with this one, itself included: its IOMMU group, if it has one. */
  groupOf(entry: Entry): Entry[] {
    return entry.device.kind === "pci" ? this.inLane(laneOf(entry.device)) : [entry];
  }

  twinsOf(device: Device): Device[] {
    return this.all()
      .map((entry) => entry.device)
      .filter((other) => other.identity === device.identity && other.id !== device.id);
  }

  add(device: Device, intent: Intent): Entry {
    const entry: Entry = {
      device,
      intent,
      verdict: { to: "host", cause: "unmatched", reason: UNDECIDED },
      goal: { place: "untouched", state: "host", reason: UNDECIDED },
      detached: false,
      stale: true,
      tolerated: false,
      launching: false,
      request: null,
      activity: null,
      setback: null,
      view: null,
      gone: false,
      interrupt: null,
    };
    this.entries.set(device.id, entry);
    return entry;
  }

  remove(entry: Entry): void {
    entry.gone = true;
    entry.interrupt?.();
    this.entries.delete(entry.device.id);
    this.write(() => this.intents.delete(entry.device.id));
  }

  /** What an earlier daemon intended for this very plug. */
  recall(device: Device): Intent | undefined {
    return this.intents.get(device.id);
  }

  /** Drops the notes on devices that left while no daemon ran. */
  forgetAbsent(): void {
    for (const [id] of this.intents.entries()) if (!this.entries.has(id)) this.write(() => this.intents.delete(id));
  }

  intend(entry: Entry, change: Partial<Intent>): void {
    entry.intent = { ...entry.intent, ...change };
    entry.stale = true;
    this.record(entry);
  }

  /** Writes the intent down, if it is about a device that the daemon has any business with. */
  record({ device, intent, verdict, gone }: Entry): void {
    const known = this.intents.get(device.id);
    if (gone || (!known && verdict.to === "host" && !intent.ruling)) return;
    if (JSON.stringify(known) !== JSON.stringify(intent)) this.write(() => this.intents.set(device.id, intent));
  }

  private write(change: () => void): void {
    try {
      change();
    } catch (error) {
      this.log.warn(messageOf(error));
    }
  }
}
