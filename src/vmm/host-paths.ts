import { realpathSync } from "node:fs";
import type { PciDevice } from "../devices/device.ts";

/** The path by which crosvm and cloud-hypervisor know a card. */
export function busPathOf(card: Pick<PciDevice, "address">): string {
  return `/sys/bus/pci/devices/${card.address}`;
}

/** Whether a sysfs path, in any of its spellings, leads to this card. */
export function namesCard(path: string, card: PciDevice): boolean {
  return path.replace(/\/+$/, "").endsWith(`/${card.address}`);
}

/** Follows udev's links, but no path outside /dev: that could be on a file system that hangs. */
export function namesNode(path: string, node: string): boolean {
  try {
    return path === node || (path.startsWith("/dev/") && realpathSync(path) === node);
  } catch {
    return false;
  }
}
