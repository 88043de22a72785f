import { dirname } from "node:path";
import type { Log } from "../../common/log.ts";
import { MultiMap } from "../../common/multi-map.ts";
import { isMultipath, isReachedThrough, nvmeControllersOf } from "../../devices/block/topology.ts";
import { type Device, isStorage, queueKeyOf } from "../../model/device.ts";
import { type Journal, writeOrWarn } from "../../state/journal.ts";

/** What the owners of holds and grants have noted about one plug. It survives a restart of the daemon. */
export type Notes = Readonly<Record<string, unknown>>;

/** One owner's note about each plug. */
export interface Note<T> {
  get(record: DeviceRecord): T | undefined;
  set(record: DeviceRecord, value: T | undefined): void;
}

interface Row {
  device: Device;
  notes: Notes;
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
  /** Each disk, partition and USB stick, under every sysfs path above its own. */
  private readonly storageBelow = new MultiMap<string, Row>();
  /** The block devices whose controllers their sysfs paths do not show. */
  private readonly multipath = new Set<Row>();
  /** Its first notes are not saved one by one, since a new device should not wait for that. */
  private beingAdded: Row | undefined;

  constructor(
    private readonly journal: Journal<Notes>,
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

  /** The devices through which a VM would reach the same medium: the storage below this one, and a disk's parents. */
  overlapping(device: Device): DeviceRecord[] {
    const routes = device.kind === "block" ? [device.sysPath, ...nvmeControllersOf(device.sysPath)] : [];
    const above = routes.flatMap(pathsAbove).flatMap((path) => this.bySysPath.get(path));
    const namespaces = [...this.multipath].filter((row) => isReachedThrough(row.device.sysPath, device.sysPath));
    return [...above, ...this.storageBelow.get(device.sysPath), ...namespaces];
  }

  /** `introduce` makes the first notes. `isKnown` tells it that an earlier daemon has left some for this very plug. */
  add(device: Device, introduce: (record: DeviceRecord, isKnown: boolean) => void): DeviceRecord {
    const saved = this.journal.get(device.id);
    const row: Row = { device, notes: saved ?? {}, mayLackDrivers: false, gone: false, revision: 0 };
    this.index(row, "add");
    this.beingAdded = row;
    introduce(row, saved !== undefined);
    this.beingAdded = undefined;
    return row;
  }

  /** Takes new facts about the device, or the card that has come back in its place after a rescan. */
  setDevice(row: Row, device: Device): void {
    const oldId = row.device.id;
    const keysOf = (one: Device): string => [one.id, one.identity, queueKeyOf(one), isStorage(one)].join();
    const needsIndexing = keysOf(row.device) !== keysOf(device);
    if (needsIndexing) this.index(row, "delete");
    row.device = device;
    row.revision++;
    if (needsIndexing) this.index(row, "add");
    if (oldId === device.id) return;
    this.saveNotes(row);
    this.deleteNotes(oldId);
  }

  remove(row: Row): void {
    row.gone = true;
    this.index(row, "delete");
    this.deleteNotes(row.device.id);
  }

  setMayLackDrivers(row: Row, mayLackDrivers: boolean): void {
    row.mayLackDrivers = mayLackDrivers && row.device.kind === "usb";
  }

  /** The only way to change notes. Each owner takes a name of its own, which the journal stores. */
  note<T>(name: string): Note<T> {
    return {
      get: ({ notes }) => notes[name] as T | undefined,
      set: (row: Row, value) => {
        if (JSON.stringify(value) === JSON.stringify(row.notes[name])) return;
        row.notes = { ...row.notes, [name]: value };
        row.revision++;
        if (row !== this.beingAdded) this.saveNotes(row);
      },
    };
  }

  /** Writes the notes to the journal, unless they are there already. */
  saveNotes({ device, notes, gone }: DeviceRecord): void {
    if (gone || JSON.stringify(this.journal.get(device.id)) === JSON.stringify(notes)) return;
    writeOrWarn(this.log, () => this.journal.set(device.id, notes));
  }

  /** Deletes the notes of devices that were unplugged while no daemon ran. */
  forgetAbsent(): void {
    for (const [id] of this.journal.entries()) if (!this.byId.has(id)) this.deleteNotes(id);
  }

  private deleteNotes(id: string): void {
    writeOrWarn(this.log, () => this.journal.delete(id));
  }

  private index(row: Row, change: "add" | "delete"): void {
    const { device } = row;
    if (change === "add") this.byId.set(device.id, row);
    else this.byId.delete(device.id);
    this.byQueueKey[change](queueKeyOf(device), row);
    this.byIdentity[change](device.identity, row);
    this.bySysPath[change](device.sysPath, row);
    if (device.kind === "pci" || !isStorage(device)) return;
    for (const path of pathsAbove(device.sysPath)) this.storageBelow[change](path, row);
    if (isMultipath(device.sysPath)) this.multipath[change](row);
  }
}

function pathsAbove(sysPath: string): string[] {
  const paths: string[] = [];
  for (let path = dirname(sysPath); path !== dirname(path); path = dirname(path)) paths.push(path);
  return paths;
}
