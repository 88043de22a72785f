import { dirname } from "node:path";
import { readAttribute } from "../../linux/sysfs.ts";
import type { BlockDevice } from "../../model/device.ts";

/**
 * The disk's sector size, or null for the 512 bytes that a hypervisor assumes. A partition table counts in the disk's
 * own sectors, so the guest must see the same size.
 */
export function largeSectorBytes(device: BlockDevice): number | null {
  const disk = device.partition === null ? device.sysPath : dirname(device.sysPath);
  const bytes = Number(readAttribute(disk, "queue/logical_block_size"));
  return bytes > 512 ? bytes : null;
}

/** The letters in a guest's disk name: 0 is "a", 25 is "z" and 26 is "aa". */
export function diskLetters(index: number): string {
  const last = String.fromCharCode(97 + (index % 26));
  return index < 26 ? last : diskLetters(Math.floor(index / 26) - 1) + last;
}
