import { basename, dirname, join } from "node:path";
import { listFolder } from "../../linux/sysfs.ts";
import type { Device } from "../../model/device.ts";
import { followLink } from "../records.ts";
import type { ExclusiveUse } from "./exclusive-use.ts";
import { BlockUsage, type Roots } from "./usage.ts";

const SYSTEM_ROOTS: Roots = { sys: "/sys", proc: "/proc", dev: "/dev" };

const NEVER_HARDWARE = /^(loop|z?ram|dm-|md|nbd)/;

export interface ProtectionContext {
  /** The sysfs paths of the block devices that VMs have, as a hypervisor's hold is no reason to take one back. */
  lent(): string[];
  exclusiveUse: ExclusiveUse;
  /** Called when a disk that kept this device with the host by its silence has answered. */
  retry(): void;
  roots?: Roots;
}

/** Why the host must keep a device, or null. */
export function protectionOf(device: Device, surroundings: ProtectionContext): string | null {
  const { roots = SYSTEM_ROOTS } = surroundings;
  const paths = blockDevicesOf(device, roots.sys);
  if (paths.length === 0) return null;
  const usage = new BlockUsage(roots);
  const diskOf = (sysPath: string): string =>
    basename(device.kind === "block" && device.partition !== null ? dirname(sysPath) : sysPath);
  for (const sysPath of paths) {
    const use = usage.useOf(basename(sysPath), diskOf(sysPath));
    if (use !== null) return `it backs ${use}`;
  }
  for (const sysPath of paths) {
    const holder = usage.holderOf(basename(sysPath), diskOf(sysPath));
    if (holder !== null) return `it backs ${holder}`;
  }

  const { exclusiveUse, retry } = surroundings;
  const lent = surroundings.lent();
  const reasons = paths.map((sysPath) => {
    const nodes = [...usage.partitionsOf(basename(sysPath)).map((name) => join(sysPath, name)), sysPath]
      .filter((part) => !lent.some((other) => overlaps(part, other)))
      .map((part) => nodeOf(basename(part), roots.dev));
    const finding = exclusiveUse.find(diskOf(sysPath), nodes, { id: device.id, retry });
    if (finding === "silent") return `${nodeOf(diskOf(sysPath))} does not answer, and may be in use on the host`;
    return finding.held && `${finding.held.replace(roots.dev, "/dev")} is in exclusive use on the host`;
  });
  return reasons.find(Boolean) ?? null;
}

function nodeOf(name: string, devRoot = "/dev"): string {
  return join(devRoot, name.replaceAll("!", "/"));
}

/** The disk or partition itself, or the disks that would vanish with the device. */
function blockDevicesOf(device: Device, sysRoot: string): string[] {
  if (device.kind === "block") return [device.sysPath];
  if (device.kind === "evdev") return [];
  const folder = join(sysRoot, "block");
  return listFolder(folder)
    .flatMap((name) => (NEVER_HARDWARE.test(name) ? [] : (followLink(folder, name) ?? [])))
    .filter((disk) => routesTo(disk).some((route) => route.startsWith(`${device.sysPath}/`)));
}

/** An NVMe namespace with multipath support lies below its subsystem, which links to the controllers. */
function routesTo(disk: string): string[] {
  if (!disk.includes("/nvme-subsystem/")) return [disk];
  const subsystem = dirname(disk);
  return listFolder(subsystem).flatMap((name) => (/^nvme\d+$/.test(name) ? (followLink(subsystem, name) ?? []) : []));
}

function overlaps(a: string, b: string): boolean {
  return a === b || dirname(a) === b || dirname(b) === a;
}
