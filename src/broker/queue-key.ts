import type { Device } from "../model/device.ts";

/** Devices with the same key are handled one step at a time: those of a USB port, or of an IOMMU group. */
export function queueKeyOf(device: Device): string {
  // Partitions get a queue each, since only an overlap makes them wait for one another.
  return device.kind === "block" ? device.sysPath : device.unit;
}
