import { dirname } from "node:path";
import { readAttribute } from "../../linux/sysfs.ts";
import type { BlockDevice } from "../../model/device.ts";
import type { AttachOptions } from "../backend.ts";

export function isReadOnly(device: BlockDevice, options: AttachOptions): boolean {
  return options.readOnly === true || device.readOnly;
}

/**
 * As QEMU and libvirt name them, or null for the 512 bytes that both assume. A partition table counts in the disk's own
 * sectors, so the guest must see the same size.
 */
export function sectorSizes(device: BlockDevice): Record<string, number> | null {
  const disk = device.partition === null ? device.sysPath : dirname(device.sysPath);
  const bytes = Number(readAttribute(disk, "queue/logical_block_size"));
  return bytes > 512 ? { logical_block_size: bytes, physical_block_size: bytes } : null;
}

/** The letters in a guest's disk name: 0 is "a", 25 is "z" and 26 is "aa". */
export function diskLetters(index: number): string {
  const last = String.fromCharCode(97 + (index % 26));
  return index < 26 ? last : diskLetters(Math.floor(index / 26) - 1) + last;
}
