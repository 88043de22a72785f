import { dirname } from "node:path";
import type { Log } from "../../common/log.ts";
import { MultiMap } from "../../common/multi-map.ts";
import { isMultipath, isReachedThrough, nvmeControllersOf } from "../../devices/block/topology.ts";
import type { Device } from "../../model/device.ts";
import { type Journal, writeOrWarn } from "../../state/journal.ts";
import { queueKeyOf } from "../queue-key.ts";
import type { Intent } from "./intent.ts";

interface Row {
  device: Device;
  intent: Intent;
  /** Its VM is about to be started with it. */
  launching: boolean;
  /** `usb release` is taking it out of whatever VM has it. */
  releasing: boolean;
  /** A VM may have left this USB device without its host drivers. */
  mayLackDrivers: boolean;
  gone: boolean;
  /** Counts the changes that can alter where it should be. */
  revision: number;
}

/** One plug of one device. Only `DeviceTable` changes it. Other classes use it as a key for their own state. */
export type DeviceRecord = Readonly<Row>;

/** The devices that are plugged in. */
export class DeviceTable {
  private readonly byId = new Map<string, Row>();
  private readonly byQueueKey = new MultiMap<string, Row>();
  private readonly byIdentity = new MultiMap<string, Row>();
  private readonly bySysPath = new MultiMap<string, Row>();
  /** Each block device, under every sysfs path above its own. */
  private readonly blockDevicesBelow = new MultiMap<string, Row>();
  /** The block devices whose controllers their sysfs paths do not show. */
  private readonly multipath = new Set<Row>();

  constructor(
    private readonly intents: Journal<Intent>,
    private readonly log: Log,
  ) {}

  get(id: string): DeviceRecord | undefined {
    return this.byId.get(id);
  }

  all(): DeviceRecord[] {
    return [...this.byId.values()];
  }

  inQueue(key: string): DeviceRecord[] {
    return this.byQueueKey.get(key);
  }

  withIdentity(identity: string): DeviceRecord[] {
    return this.byIdentity.get(identity);
  }

  /** The devices that move together with this one, itself included: its IOMMU group, if it has one. */
  groupOf(record: DeviceRecord): DeviceRecord[] {
    return record.device.kind === "pci" ? this.inQueue(queueKeyOf(record.device)) : [record];
  }

  /** The devices through which a VM would reach the same medium: the disks below this one, and a disk's parents. */
  overlapping(device: Device): DeviceRecord[] {
    const routes = device.kind === "block" ? [device.sysPath, ...nvmeControllersOf(device.sysPath)] : [];
    const above = routes.flatMap(pathsAbove).flatMap((path) => this.bySysPath.get(path));
    const namespaces = [...this.multipath].filter((row) => isReachedThrough(row.device.sysPath, device.sysPath));
    return [...above, ...this.blockDevicesBelow.get(device.sysPath), ...namespaces];
  }

  add(device: Device, intent: Intent): DeviceRecord {
    const row: Row = {
      device,
      intent,
      launching: false,
      releasing: false,
      mayLackDrivers: false,
      gone: false,
      revision: 0,
    };
    this.index(row, "add");
    return row;
  }

  /** Takes new facts about the device, or the card that has come back in its place after a rescan. */
  setDevice(record: DeviceRecord, device: Device): void {
    const row: Row = record;
    const oldId = row.device.id;
    const staysInPlace = oldId === device.id && queueKeyOf(row.device) === queueKeyOf(device);
    const needsIndexing = !staysInPlace || row.device.identity !== device.identity;
    if (needsIndexing) this.index(row, "delete");
    row.device = device;
    row.revision++;
    if (needsIndexing) this.index(row, "add");
    if (oldId === device.id) return;
    this.saveIntent(row);
    this.deleteIntent(oldId);
  }

  remove(record: DeviceRecord): void {
    const row: Row = record;
    row.gone = true;
    this.index(row, "delete");
    this.deleteIntent(row.device.id);
  }

  setMayLackDrivers(record: DeviceRecord, mayLackDrivers: boolean): void {
    const row: Row = record;
    row.mayLackDrivers = mayLackDrivers && row.device.kind === "usb";
  }

  setLaunching(record: DeviceRecord, launching: boolean): void {
    const row: Row = record;
    row.launching = launching;
  }

  setReleasing(record: DeviceRecord, releasing: boolean): void {
    const row: Row = record;
    row.releasing = releasing;
  }

  setIntent(record: DeviceRecord, change: Partial<Intent>): void {
    const row: Row = record;
    const intent = { ...row.intent, ...change };
    if (JSON.stringify(intent) === JSON.stringify(row.intent)) return;
    row.intent = intent;
    row.revision++;
    this.saveIntent(row);
  }

  /** The device has reached the VM that it should be in, and stays there from now on. Its goal does not change. */
  noteArrival(record: DeviceRecord, vm: string): void {
    const row: Row = record;
    row.intent = { ...row.intent, managed: true, mustChoose: false, vm };
  }

  /** Writes the intent to the journal, unless it is there already. */
  saveIntent({ device, intent, gone }: DeviceRecord): void {
    if (gone || JSON.stringify(this.intents.get(device.id)) === JSON.stringify(intent)) return;
    writeOrWarn(this.log, () => this.intents.set(device.id, intent));
  }

  /** What an earlier daemon intended for this very plug. */
  savedIntent(device: Device): Intent | undefined {
    return this.intents.get(device.id);
  }

  /** Deletes the intents of devices that were unplugged while no daemon ran. */
  forgetAbsent(): void {
    for (const [id] of this.intents.entries()) if (!this.byId.has(id)) this.deleteIntent(id);
  }

  private deleteIntent(id: string): void {
    writeOrWarn(this.log, () => this.intents.delete(id));
  }

  private index(row: Row, change: "add" | "delete"): void {
    const { device } = row;
    if (change === "add") this.byId.set(device.id, row);
    else this.byId.delete(device.id);
    this.byQueueKey[change](queueKeyOf(device), row);
    this.byIdentity[change](device.identity, row);
    this.bySysPath[change](device.sysPath, row);
    if (device.kind !== "block") return;
    for (const path of pathsAbove(device.sysPath)) this.blockDevicesBelow[change](path, row);
    if (isMultipath(device.sysPath)) this.multipath[change](row);
  }
}

function pathsAbove(sysPath: string): string[] {
  const paths: string[] = [];
  for (let path = dirname(sysPath); path !== dirname(path); path = dirname(path)) paths.push(path);
  return paths;
}
