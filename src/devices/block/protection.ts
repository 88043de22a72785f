import { basename, dirname } from "node:path";
import { readAttribute } from "../../linux/sysfs.ts";
import type { UdevRecord } from "../../linux/udev.ts";
import { type Device, isStorage } from "../../model/device.ts";
import { EXACT_FIELDS } from "../../model/verdict.ts";
import type { ProtectionOptions } from "../host.ts";
import { ExclusiveUse } from "./exclusive-use.ts";
import { missesDisk, readTables, relianceOnDisk, relianceOnNetwork, relianceOnVolume } from "./reliance.ts";
import { blockDevicesOf, diskOf, listDisks, nodeOf, overlaps, partitionsOf } from "./topology.ts";
import { BlockUsage, type Roots } from "./usage.ts";
import { DiskUsers } from "./users.ts";

const SYSTEM_ROOTS: Roots = { sys: "/sys", proc: "/proc", dev: "/dev", etc: "/etc" };
const POLL_MS = 2000;
/** From the plug of a USB disk until the kernel shows it, if it has to spin up. */
const SPIN_UP_MS = 15_000;

interface ProtectionContext {
  /** The sysfs paths of the block devices that VMs have, as a hypervisor's use is no reason to take one back. */
  lent(): string[];
  /** Null while udev is still reading the device. */
  lookUp(sysPath: string): UdevRecord | null;
  /** USB authorization is on, so the host never sees the disk in a USB device that is meant for a VM. */
  guardsUsb?(): boolean;
  /** Called when it is worth asking about a protected device again, although no event says so. */
  retry(deviceId: string): void;
  roots?: Roots;
  exclusiveUse?: ExclusiveUse;
  pollMs?: number;
}

/** Keeps the disks that the host uses or relies on, and the USB devices and controllers above them, with the host. */
export class DiskProtection {
  private readonly roots: Roots;
  private readonly users: DiskUsers;
  private readonly exclusiveUse: ExclusiveUse;
  /** The ids of the devices to ask about at the next poll. Polling ends when nobody asks about them any more. */
  private readonly waiting = new Set<string>();
  /** The devices that were found free once. They do not wait for udev again, which would make their verdict flicker. */
  private readonly cleared = new WeakSet<Device>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly context: ProtectionContext) {
    this.roots = context.roots ?? SYSTEM_ROOTS;
    this.users = new DiskUsers(this.roots);
    this.exclusiveUse = context.exclusiveUse ?? new ExclusiveUse();
  }

  /** Why the host must keep a device, or null. */
  reasonFor(device: Device, { inVm = false, probe = true, naming = "exact" }: ProtectionOptions = {}): string | null {
    const parts = blockDevicesOf(device, this.roots.sys);
    const backed = parts.length > 0 ? this.backedBy(parts) : null;
    if (backed !== null) return `it backs ${backed}`;
    if (inVm) return null;

    const lent = this.context.lent();
    if (lent.includes(device.sysPath)) return null;
    const isUnlent = (path: string): boolean => !lent.includes(path);
    const affected = parts.filter(isUnlent).flatMap(overlapping).filter(isUnlent);
    const user = this.users.find(affected.map((path) => basename(path)));
    if (user !== null) return this.untilNextPoll(device, user);
    const isNamed = naming === "exact" || (naming === "uuid" && !this.sharesUuid(device));
    const reliance = isNamed ? null : this.relianceOn(device, affected);
    if (reliance !== null || !probe) return reliance;

    // An exclusive open of one partition makes its whole disk busy, so the other partitions are tried one by one.
    const isClear = (path: string): boolean => !lent.some((other) => overlaps(path, other));
    const toProbe = parts.filter(isUnlent).flatMap((part) => (isClear(part) ? part : overlapping(part)));
    return this.probe(device, toProbe.filter(isClear));
  }

  close(): void {
    clearTimeout(this.timer);
  }

  /** A mount, swap space or stacked device. The kernel announces the end of each of these. */
  private backedBy(parts: readonly string[]): string | null {
    const usage = new BlockUsage(this.roots);
    return usage.firstUseOf(parts) ?? parts.map((path) => usage.holderOf(path)).find(Boolean) ?? null;
  }

  private relianceOn(device: Device, parts: readonly string[]): string | null {
    const { roots } = this;
    const fields = EXACT_FIELDS[device.kind].join(" or ");
    const keptFor = (fact: string): string => `${fact}; to give it to a VM anyway, name it by ${fields}`;
    const network = relianceOnNetwork(device, roots);
    if (network !== null) return keptFor(network);
    if (parts.length === 0 && !isStorage(device)) return null;

    const tables = readTables(roots);
    const records = this.recordsOf(parts);
    const disk = device.kind === "block" && device.partition !== null ? dirname(device.sysPath) : null;
    const fact =
      (disk && relianceOnDisk(disk, this.recordsOf(partitionsOf(disk)), roots)) ??
      records.map((record) => relianceOnVolume(record, tables)).find(Boolean);
    if (fact) return keptFor(fact);
    if (this.cleared.has(device)) return null;
    const isToCome = parts.length === 0 && this.isSpinningUp(device) && missesDisk(tables, roots);
    if (isToCome || records.length < parts.length) {
      return this.untilNextPoll(device, "udev has yet to read its disk, which may be one that the host needs");
    }
    this.cleared.add(device);
    return null;
  }

  private isSpinningUp({ kind, sysPath }: Device): boolean {
    const age = kind === "usb" && !this.context.guardsUsb?.() && readAttribute(sysPath, "power/connected_duration");
    return Boolean(age) && Number(age) < SPIN_UP_MS;
  }

  /** As a clone does, and the members of an array. */
  private sharesUuid(device: Device): boolean {
    const others = listDisks(this.roots.sys).flatMap(overlapping);
    const records = this.recordsOf(others.filter((path) => path !== device.sysPath));
    return device.kind === "block" && records.some(({ properties }) => properties.ID_FS_UUID === device.fsUuid);
  }

  private recordsOf(paths: readonly string[]): UdevRecord[] {
    return paths.flatMap((path) => this.context.lookUp(path) ?? []);
  }

  /** An exclusive open of a disk also fails while one of its partitions is open in that way, and the other way round. */
  private probe(device: Device, parts: readonly string[]): string | null {
    for (const path of parts) {
      const [name, diskName] = [basename(path), basename(diskOf(path))];
      const result = this.exclusiveUse.probe(diskName, nodeOf(name, this.roots.dev));
      if (result === "free") continue;
      const silence = `${nodeOf(diskName)} does not answer, and may be in use on the host`;
      return this.untilNextPoll(
        device,
        result === "silent" ? silence : `${nodeOf(name)} is in exclusive use on the host`,
      );
    }
    return null;
  }

  /** For a use whose end nothing announces. Returns `reason`. */
  private untilNextPoll({ id }: Device, reason: string): string {
    this.waiting.add(id);
    this.timer ??= setTimeout(() => {
      const due = [...this.waiting];
      this.waiting.clear();
      this.timer = undefined;
      for (const each of due) this.context.retry(each);
    }, this.context.pollMs ?? POLL_MS).unref();
    return reason;
  }
}

/** A disk with its partitions, or a partition with its disk. */
function overlapping(path: string): string[] {
  return [...new Set([...partitionsOf(path), path, diskOf(path)])];
}
