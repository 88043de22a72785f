import type { BrokerEvent, Control, DeviceView } from "../broker/control.ts";
import type { Log } from "../common/log.ts";
import { oneLine } from "../common/text.ts";
import type { Device } from "../model/device.ts";
import { HistoryFile } from "../state/history-file.ts";
import { isRecord } from "../state/store.ts";
import type { Access } from "./access/client.ts";
import type { HistoryEntry } from "./protocol/messages.ts";
import { historyDevice } from "./protocol/wire.ts";

const MAX_DETAIL = 1000;

type Facts = Partial<Pick<HistoryEntry, "vm" | "by" | "detail">>;

/** Records what happens to devices and VMs, and who asked for it. */
export class History {
  private readonly file: HistoryFile<HistoryEntry>;
  /** What was last recorded about each connected device, so that retries with the same result are listed once. */
  private readonly devices = new Map<string, { vm: string | null; summary: string } | null>();
  private readonly vmsSeenUp = new Set<string>();
  private isPaused = false;
  private unsubscribe: (() => void) | null;

  constructor(
    private readonly control: Control,
    path: string,
    log: Log,
    private readonly added: (entry: HistoryEntry) => void,
  ) {
    this.file = new HistoryFile(path, isEntry, log, subjectOf);
    this.unsubscribe = control.subscribe((event) => this.hear(event));
    this.add("started", null);
  }

  add(event: HistoryEntry["event"], about: Device | null, { vm = null, by = null, detail = "" }: Facts = {}): void {
    if (!this.unsubscribe) return;
    const device = about && historyDevice(about);
    const entry = {
      time: new Date().toISOString(),
      event,
      device,
      vm,
      by,
      detail: oneLine(detail).slice(0, MAX_DETAIL),
    };
    this.file.add(entry);
    this.added(entry);
  }

  /** Oldest first. */
  entries(): HistoryEntry[] {
    return this.file.read();
  }

  close(): void {
    this.unsubscribe?.();
    this.unsubscribe = null;
    this.file.flush();
  }

  private hear(event: BrokerEvent): void {
    if (event.type === "device_state") this.deviceChanged(event.view);
    else if (event.type === "connected") {
      const { device } = event;
      if (device.kind !== "usb" && this.control.device(device.id)?.verdict.to === "host") return;
      this.devices.set(device.id, null);
      this.add("plugged", device);
    } else if (event.type === "disconnected") {
      const vm = this.devices.get(event.device.id)?.vm;
      if (this.devices.delete(event.device.id)) this.add("unplugged", event.device, { vm });
    } else if (event.type === "vm_state" && event.view.state !== "unknown") {
      const { name, state } = event.view;
      if (state !== "down") this.vmsSeenUp.add(name);
      if (this.vmsSeenUp.has(name)) this.add(`vm_${state}`, null, { vm: name });
    } else if (event.type === "settings" && this.isPaused !== (this.control.protection().pausedUntil !== null)) {
      this.isPaused = !this.isPaused;
      this.add(this.isPaused ? "paused" : "unpaused", null);
    }
  }

  private deviceChanged({ device, state, vm, target, reason, verdict, reservation }: DeviceView): void {
    const last = this.devices.get(device.id);
    // A machine has dozens of bridges, buttons and disks that no rule is about.
    if (last === undefined && device.kind !== "usb" && state === "host" && verdict.to !== "vm") return;
    if (state === "attaching" || state === "detaching") return;
    // An attached device's reason also changes with its VM's health, which has entries of its own.
    const summary = [state, vm, state === "attached" ? reservation?.holder : reason].join();
    if (last?.summary === summary) return;
    this.devices.set(device.id, { vm, summary });
    this.add(state, device, { vm: vm ?? (state === "waiting" || state === "failed" ? target : null), detail: reason });
  }
}

/** A refusal that is about no device can quote the config, which only an admin may read. */
export function entrySeenBy({ permissions }: Access, entry: HistoryEntry): HistoryEntry {
  if (entry.event !== "refused" || entry.device || permissions.includes("admin")) return entry;
  return { ...entry, detail: "an admin can see why" };
}

/** By the port and not the device, which can give itself a new name at every plug. */
function subjectOf({ device, vm, by }: HistoryEntry): string {
  return [device ? (device.socket ?? device.sys_name) : vm, by !== null].join();
}

function isEntry(value: unknown): value is HistoryEntry {
  if (!isRecord(value) || ![value.time, value.event, value.detail].every((text) => typeof text === "string"))
    return false;
  return value.device === null || (isRecord(value.device) && typeof value.device.name === "string");
}
