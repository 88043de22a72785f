import { closeSync, constants, openSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { errnoOf } from "../../common/failure.ts";
import type { Device } from "../device.ts";
import { followLink } from "../records.ts";
import { listFolder } from "../sysfs.ts";
import { BlockUsage, type Roots } from "./usage.ts";

const SYSTEM_ROOTS: Roots = { sys: "/sys", proc: "/proc", dev: "/dev" };

const NEVER_HARDWARE = /^(loop|z?ram|dm-|md|nbd)/;

/**
 * Why the host must keep a device, or null. `lent` has the sysfs paths of the block devices that VMs have been
 * given, since a hypervisor's hold on one is no reason to take it back.
 */
export function protectionOf(device: Device, lent: () => string[], roots: Roots = SYSTEM_ROOTS): string | null {
  const paths = blockDevicesOf(device, roots.sys);
  if (paths.length === 0) return null;
  const usage = new BlockUsage(roots);
  const names = paths.map((sysPath) => basename(sysPath));
  for (const name of names) {
    const use = usage.useOf(name);
    if (use !== null) return `it backs ${use}`;
  }
  for (const name of names) {
    const holder = usage.holderOf(name);
    if (holder !== null) return `it backs ${holder}`;
  }
  const ours = lent();
  const held = paths
    .flatMap((sysPath) => [...usage.partitionsOf(basename(sysPath)).map((name) => join(sysPath, name)), sysPath])
    .filter((sysPath) => !ours.some((other) => overlaps(sysPath, other)))
    .map((sysPath) => basename(sysPath).replaceAll("!", "/"))
    .find((name) => isHeld(join(roots.dev, name)));
  return held === undefined ? null : `/dev/${held} is in exclusive use on the host`;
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

/** Finds users that no table shows, such as ZFS, mkfs or a mount in another namespace. */
function isHeld(node: string): boolean {
  try {
    closeSync(openSync(node, constants.O_RDONLY | constants.O_EXCL | constants.O_NONBLOCK));
    return false;
  } catch (error) {
    return errnoOf(error) === "EBUSY";
  }
}
