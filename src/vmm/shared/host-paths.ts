import { realpathSync } from "node:fs";
import { orNull } from "../../common/failure.ts";
import { isLink } from "../../devices/links.ts";
import type { PciDevice } from "../../model/device.ts";

/** The path by which crosvm and cloud-hypervisor know a card. */
export function busPathOf(card: Pick<PciDevice, "address">): string {
  return `/sys/bus/pci/devices/${card.address}`;
}

/** Whether a sysfs path, in any of its spellings, leads to this card. */
export function namesCard(path: string, card: PciDevice): boolean {
  return path.replace(/\/+$/, "").endsWith(`/${card.address}`);
}

/** The node behind a path that a hypervisor reports, such as /dev/disk/by-id/NAME. Null if it leads nowhere. */
export function nodeBehind(path: string): string | null {
  // Other paths are not resolved, since they may be on a network file system that hangs.
  if (!path.startsWith("/dev/") && !isLink(path)) return path;
  return orNull(() => realpathSync(path));
}
