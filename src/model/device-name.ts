import type { Device } from "./device.ts";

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
      return device.name;
    case "block":
      return words(device.usbParent && deviceName(device.usbParent), device.fsLabel);
  }
}
