import type { DeviceKind } from "./kinds.ts";

export { DEVICE_KINDS, type DeviceKind } from "./kinds.ts";

/** Facts about one device: plain data that survives JSON. */
export type Device = UsbDevice | PciDevice | EvdevDevice | BlockDevice;

export type DeviceOf<K extends DeviceKind> = Extract<Device, { kind: K }>;

interface DeviceBase {
  /**
   * Names one plug of one device, such as `usb-1-2_3-40123`: kind, sysfs name and the inode of its sysfs folder.
   * It is the same for a restarted daemon, differs after a replug, and holds only letters, digits, `-` and `_`.
   */
  id: string;
  /** Devices of one unit are handled together, one step at a time: a USB port, an IOMMU group, a disk. */
  unit: string;
  /**
   * What the user's choices are stored under, the same across boots. Identical devices without a serial number (twins)
   * share it.
   */
  identity: string;
  /** Where it is plugged in, the same across boots; tells twins apart. Null where that has no meaning. */
  socket: string | null;
  /** For people, such as `046d:c52b Logitech Unifying Receiver at 1-2.3`. It holds text from the device. */
  label: string;
  sysPath: string;
  sysName: string;
}

/** The `speed` of a USB 3 device is this many Mbit/s or more. */
export const SUPER_SPEED = 5000;

export interface UsbInterface {
  class: number;
  subclass: number;
  protocol: number;
}

export const CONNECT_TYPES = ["hotplug", "hardwired", "not used", "unknown"] as const;

/** A SHA-256 digest in base64. */
export const HASH_SHAPE: RegExp = /^[A-Za-z0-9+/]{43}=$/;

/** The facts by which USBGuard knows a device, with the values that it has. They take further reads from sysfs. */
export interface UsbFingerprint {
  hash: string;
  /** The hash of the hub, or root hub, that it is plugged into. */
  parentHash: string;
  /** What the firmware says of its port: one of `CONNECT_TYPES`. */
  connectType: string;
  /** Its own strings, which udev has not cleaned up. Empty if it has none. */
  name: string;
  serial: string;
}

export interface UsbDevice extends DeviceBase {
  kind: "usb";
  node: string;
  /** The further names that udev gave its node, with spaces between them. */
  links?: string;
  bus: number;
  devnum: number;
  /** Ports from the root hub down: [2, 3] for 1-2.3. */
  ports: number[];
  /** Four lower-case hex digits. */
  vendorId: string;
  productId: string;
  /** From udev's database, else udev's cleaned-up form of the device's string. */
  vendorName: string | null;
  productName: string | null;
  /** The device's own strings. */
  manufacturer: string | null;
  product: string | null;
  /** As udev's ID_SERIAL_SHORT has it. */
  serial: string | null;
  deviceClass: number;
  deviceSubclass: number;
  deviceProtocol: number;
  /** The distinct interfaces of every configuration and alternate setting. */
  interfaces: UsbInterface[];
  /** The same with their repeats, in the order of the descriptors. Absent if none repeats. */
  allInterfaces?: UsbInterface[];
  /** True when the descriptors are cut short or inconsistent, so that `interfaces` may not be all of them. */
  malformed: boolean;
  removable: "fixed" | "removable" | "unknown";
  /** In Mbit/s. */
  speed: number;
  /** Module files that would drive it. Looked up only when a `driverPath` selector could use them. */
  driverPaths: string[];
  /** Read only when a selector needs it or somebody asks. A list of devices in a file may give only a part. */
  fingerprint?: Partial<UsbFingerprint>;
}

export interface PciDevice extends DeviceBase {
  kind: "pci";
  address: string;
  /** Four lower-case hex digits. */
  vendorId: string;
  deviceId: string;
  subsystemVendorId: string | null;
  subsystemId: string | null;
  vendorName: string | null;
  deviceName: string | null;
  deviceClass: number;
  deviceSubclass: number;
  deviceProgIf: number;
  /** It has a bridge's header type, which VFIO cannot take. An ISA bridge is an ordinary endpoint. */
  bridge: boolean;
  driver: string | null;
  iommuGroup: number | null;
}

export interface EvdevDevice extends DeviceBase {
  kind: "evdev";
  node: string;
  name: string;
  /** A Bluetooth device has its address here. */
  serial?: string;
  pathTag: string | null;
  properties: Record<string, string>;
}

/** What a selector can say about a disk or partition itself. */
export interface Volume {
  node: string;
  /** As for a USB device. */
  links?: string;
  /** Null for a whole disk. */
  partition: number | null;
  fsLabel: string | null;
  fsUuid: string | null;
}

export interface BlockDevice extends DeviceBase, Volume {
  kind: "block";
  /** Those that lie inside it. Null if a disk has a partition table, but the kernel shows none of its partitions. */
  partitions?: Volume[] | null;
  /** Those of its disk, if udev knows them. */
  model?: string;
  serial?: string;
  sizeBytes: number;
  /** The medium itself is write-protected. */
  readOnly: boolean;
  usbParent: UsbDevice | null;
}

const USB_MASS_STORAGE = 0x08;
const PCI_MASS_STORAGE = 0x01;
export const PCI_DISPLAY = 0x03;

/** Whether a guest may keep files on it: a disk, a USB device with a mass-storage interface or a storage controller. */
export function isStorage(device: Device): boolean {
  if (device.kind === "usb") return device.interfaces.some((each) => each.class === USB_MASS_STORAGE);
  return device.kind === "pci" ? device.deviceClass === PCI_MASS_STORAGE : device.kind === "block";
}

/** `0000:01:00` for `0000:01:00.1`: what the functions of one card have in common. */
export function slotOf(address: string): string {
  return address.slice(0, -2);
}

export function functionOf({ address }: Pick<PciDevice, "address">): number {
  return Number(address.slice(-1));
}

/** What people call a device. A USB device's own strings come first, as the database often knows only its chip. */
export function deviceName(device: Device): string {
  const words = (...parts: (string | null)[]): string =>
    parts.flatMap((part) => part?.trim() || []).join(" ") || device.sysName;
  switch (device.kind) {
    case "usb":
      return words(device.manufacturer ?? device.vendorName, device.product ?? device.productName);
    case "pci":
      return words(device.vendorName, device.deviceName);
    case "evdev":
      return words(device.name);
    case "block":
      return words(device.usbParent && deviceName(device.usbParent), device.fsLabel);
  }
}

export function serialOf(device: Device): string | null {
  if (device.kind === "pci") return null;
  return device.serial ?? (device.kind === "block" ? device.usbParent?.serial : null) ?? null;
}

/** Devices with the same key are handled one step at a time: those of a USB port, or of an IOMMU group. */
export function queueKeyOf(device: Device): string {
  // Partitions get a queue each, since only an overlap makes them wait for one another.
  return device.kind === "block" ? device.sysPath : device.unit;
}
