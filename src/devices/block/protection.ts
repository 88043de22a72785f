import { basename, dirname, join } from "node:path";
import type { Device } from "../../model/device.ts";
import type { Naming } from "../../model/verdict.ts";
import { ExclusiveUse } from "./exclusive-use.ts";
import { blockDevicesOf, nodeOf, overlaps } from "./topology.ts";
import { BlockUsage, partitionsOf, type Roots } from "./usage.ts";
import { DiskUsers } from "./users.ts";

const SYSTEM_ROOTS: Roots = { sys: "/sys", proc: "/proc", dev: "/dev" };
const POLL_MS = 2000;

export interface ProtectionOptions {
  /** A VM has the device, so it does not count as in use just because the hypervisor has it open. */
  inVm?: boolean;
  /**
   * Also opens its disks exclusively, which finds users that nothing else shows. A mount at that moment would fail,
   * so this is only for a device that is about to leave the host.
   */
  probe?: boolean;
  naming?: Naming;
}

export interface ProtectionContext {
  /** The sysfs paths of the block devices that VMs have, as a hypervisor's hold is no reason to take one back. */
  lent(): string[];
  /** Called when it is worth asking about a protected device again, although no event says so. */
  retry(deviceId: string): void;
  roots?: Roots;
  exclusiveUse?: ExclusiveUse;
  pollMs?: number;
}

/** A disk or partition, by sysfs path, with the whole disk that it is on. */
interface Part {
  path: string;
  disk: string;
}

/** Keeps the disks that the host uses, and the USB devices and controllers above them, with the host. */
export class DiskProtection {
  private readonly roots: Roots;
  private readonly users: DiskUsers;
  private readonly exclusiveUse: ExclusiveUse;
  /** The ids of the devices to ask about at the next poll. Polling ends when nobody asks about them any more. */
  private readonly waiting = new Set<string>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly context: ProtectionContext) {
    this.roots = context.roots ?? SYSTEM_ROOTS;
    this.users = new DiskUsers(this.roots);
    this.exclusiveUse = context.exclusiveUse ?? new ExclusiveUse();
  }

  /** Why the host must keep a device, or null. */
  reasonFor(device: Device, { inVm = false, probe = true }: ProtectionOptions = {}): string | null {
    const isPartition = device.kind === "block" && device.partition !== null;
    const parts = blockDevicesOf(device, this.roots.sys).map((path) => ({
      path,
      disk: isPartition ? dirname(path) : path,
    }));
    if (parts.length === 0) return null;
    const backed = this.backedBy(parts);
    if (backed !== null) return `it backs ${backed}`;
    if (inVm) return null;

    const lent = this.context.lent();
    const isUnlent = ({ path }: Part): boolean => !lent.includes(path);
    const affected = parts.filter(isUnlent).flatMap((part) => this.overlapping(part));
    const user = this.users.find(affected.filter(isUnlent).map(({ path }) => basename(path)));
    if (user !== null) return this.untilNextPoll(device, user);
    if (!probe) return null;

    // A hypervisor's hold on one partition makes its whole disk busy, so the other partitions are tried one by one.
    const isClear = ({ path }: Part): boolean => !lent.some((other) => overlaps(path, other));
    const toProbe = parts.filter(isUnlent).flatMap((part) => (isClear(part) ? part : this.overlapping(part)));
    return this.probe(device, toProbe.filter(isClear));
  }

  close(): void {
    clearTimeout(this.timer);
  }

  /** A mount, swap space or stacked device. The kernel announces the end of each of these. */
  private backedBy(parts: readonly Part[]): string | null {
    const usage = new BlockUsage(this.roots);
    const names = parts.map(({ path, disk }) => [basename(path), basename(disk)] as const);
    const uses = [...names.map((pair) => usage.useOf(...pair)), ...names.map((pair) => usage.holderOf(...pair))];
    return uses.find((use) => use !== null) ?? null;
  }

  /** A disk with its partitions, or a partition with its disk. */
  private overlapping({ path, disk }: Part): Part[] {
    const partitions = partitionsOf(basename(path), this.roots).map((name) => join(path, name));
    return [...new Set([...partitions, path, disk])].map((each) => ({ path: each, disk }));
  }

  /** An exclusive open of a disk also fails while one of its partitions is held, and the other way round. */
  private probe(device: Device, parts: readonly Part[]): string | null {
    const asker = { id: device.id, retry: () => this.context.retry(device.id) };
    for (const { path, disk } of parts) {
      const [name, diskName] = [basename(path), basename(disk)];
      const result = this.exclusiveUse.probe(diskName, nodeOf(name, this.roots.dev), asker);
      if (result === "silent") return `${nodeOf(diskName)} does not answer, and may be in use on the host`;
      if (result === "held") return this.untilNextPoll(device, `${nodeOf(name)} is in exclusive use on the host`);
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
