import { existsSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { deviceId, listFolder, readAttribute, readLinkName, requireAttribute } from "../../linux/sysfs.ts";
import type { UdevRecord } from "../../linux/udev.ts";
import type { PciDevice } from "../../model/device.ts";
import type { DeviceReader } from "../reader.ts";

/** The domain has five digits behind Intel's VMD. */
const PCI_ADDRESS = /^[0-9a-f]{4,}:[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]$/;

export const pciReader: DeviceReader<PciDevice> = {
  subsystem: "pci",
  read: readPciDevice,
  companions: (device) => groupMembers(device.sysPath).filter((sysPath) => sysPath !== device.sysPath),
};

/** The sysfs paths of the PCI devices in a device's IOMMU group, its own among them. */
export function groupMembers(sysPath: string): string[] {
  const folder = join(sysPath, "iommu_group/devices");
  return listFolder(folder).flatMap((name) => (PCI_ADDRESS.test(name) ? realpathSync.native(join(folder, name)) : []));
}

/** The kernel has this attribute for a bridge's header type only. Reading `config` instead would wake the card. */
export function isBridge(sysPath: string): boolean {
  return existsSync(join(sysPath, "secondary_bus_number"));
}

function readPciDevice({ sysPath, sysName: address, properties }: UdevRecord): PciDevice | null {
  if (!PCI_ADDRESS.test(address)) return null;
  const vendor = requireAttribute(sysPath, "vendor").slice(2);
  const device = requireAttribute(sysPath, "device").slice(2);
  const classCode = Number(requireAttribute(sysPath, "class"));
  const vendorName = properties.ID_VENDOR_FROM_DATABASE || properties.ID_VENDOR || null;
  const deviceName = properties.ID_MODEL_FROM_DATABASE || properties.ID_MODEL || null;
  const group = readLinkName(sysPath, "iommu_group");
  return {
    kind: "pci",
    id: deviceId("pci", sysPath),
    unit: group === null ? `pci-${address}` : `iommu-${group}`,
    identity: `pci-${address}`,
    socket: null,
    label: [`${vendor}:${device}`, vendorName, deviceName, "at", address].filter(Boolean).join(" "),
    sysPath,
    sysName: address,
    address,
    vendorId: vendor,
    deviceId: device,
    subsystemVendorId: readAttribute(sysPath, "subsystem_vendor")?.slice(2) ?? null,
    subsystemId: readAttribute(sysPath, "subsystem_device")?.slice(2) ?? null,
    vendorName,
    deviceName,
    deviceClass: classCode >> 16,
    deviceSubclass: (classCode >> 8) & 0xff,
    deviceProgIf: classCode & 0xff,
    bridge: isBridge(sysPath),
    driver: readLinkName(sysPath, "driver"),
    iommuGroup: group === null ? null : Number(group),
  };
}
