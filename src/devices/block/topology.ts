// Which disks are connected through which USB devices and controllers.
import { basename, dirname, join } from "node:path";
import { followLink, listFolder, readAttribute } from "../../linux/sysfs.ts";
import type { Device } from "../../model/device.ts";

const NEVER_HARDWARE = /^(loop|z?ram|dm-|md|nbd)/;
const NVME_SUBSYSTEM = /^.*\/nvme-subsystem\/[^/]+/;

/** The sysfs paths of all whole disks. */
export function listDisks(sysRoot: string): string[] {
  const folder = join(sysRoot, "block");
  return listFolder(folder).flatMap((name) => (NEVER_HARDWARE.test(name) ? [] : (followLink(folder, name) ?? [])));
}

/** The whole disk, for the sysfs path of a disk or of a partition. */
export function diskOf(path: string): string {
  return /\/([^/]+)\/\1p?\d+$/.test(path) ? dirname(path) : path;
}

/** From a disk's sysfs path to those of its partitions. */
export function partitionsOf(disk: string): string[] {
  const names = listFolder(disk).filter((name) => name.startsWith(basename(disk)) && /\d$/.test(name));
  return names.map((name) => join(disk, name));
}

/** Those that begin inside another, as in a BSD slice or a hybrid ISO image. */
export function partitionsInside(outer: string): string[] {
  const sectors = (path: string, name: string): number => Number(readAttribute(path, name) ?? Number.NaN);
  const [start, size] = [sectors(outer, "start"), sectors(outer, "size")];
  const isInside = (offset: number): boolean => offset >= 0 && offset < size;
  return partitionsOf(dirname(outer)).filter((path) => path !== outer && isInside(sectors(path, "start") - start));
}

/** The sysfs paths of the disk or partition itself, or of the disks that would vanish with the device. */
export function blockDevicesOf(device: Device, sysRoot: string): string[] {
  if (device.kind === "block") return [device.sysPath];
  if (device.kind === "evdev") return [];
  return listDisks(sysRoot).filter((disk) => isReachedThrough(disk, device.sysPath));
}

/** Whether the disk or partition at `blockPath` is a part of the device at `sysPath`, or is connected through it. */
export function isReachedThrough(blockPath: string, sysPath: string): boolean {
  return [blockPath, ...nvmeControllersOf(blockPath)].some((path) => path.startsWith(`${sysPath}/`));
}

/** An NVMe namespace with multipath support lies below its subsystem in sysfs, and not below a controller. */
export function isMultipath(blockPath: string): boolean {
  return NVME_SUBSYSTEM.test(blockPath);
}

/** The sysfs paths of a multipath namespace's controllers, which come and go while it stays. */
export function nvmeControllersOf(blockPath: string): string[] {
  const subsystem = NVME_SUBSYSTEM.exec(blockPath)?.[0];
  if (subsystem === undefined) return [];
  return listFolder(subsystem).flatMap((name) => (/^nvme\d+$/.test(name) ? (followLink(subsystem, name) ?? []) : []));
}

/** True for one and the same, and for a disk and its partition. */
export function overlaps(a: string, b: string): boolean {
  return a === b || dirname(a) === b || dirname(b) === a;
}

export function nodeOf(name: string, devRoot = "/dev"): string {
  return join(devRoot, name.replaceAll("!", "/"));
}
