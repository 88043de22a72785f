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
