import { hex } from "../common/text.ts";
import type { UsbDevice, UsbInterface } from "./device.ts";

/** The names that a config may use for the USB-IF's class codes. */
export const USB_CLASSES = {
  audio: 0x01,
  communications: 0x02,
  hid: 0x03,
  physical: 0x05,
  image: 0x06,
  printer: 0x07,
  "mass-storage": 0x08,
  hub: 0x09,
  "cdc-data": 0x0a,
  "smart-card": 0x0b,
  "content-security": 0x0d,
  video: 0x0e,
  healthcare: 0x0f,
  "audio-video": 0x10,
  billboard: 0x11,
  "type-c-bridge": 0x12,
  diagnostic: 0xdc,
  wireless: 0xe0,
  miscellaneous: 0xef,
  "application-specific": 0xfe,
  "vendor-specific": 0xff,
} as const;

export function usbClassName(code: number): string | undefined {
  return Object.entries(USB_CLASSES).find(([, value]) => value === code)?.[0];
}

/** False for a device whose descriptors may hide an interface. */
export function hasOnlyClasses(device: UsbDevice, classes: readonly number[]): boolean {
  const { interfaces, malformed } = device;
  return !malformed && interfaces.length > 0 && interfaces.every((entry) => classes.includes(entry.class));
}

export function isHub(device: UsbDevice): boolean {
  return device.deviceClass === USB_CLASSES.hub || device.interfaces.some((entry) => entry.class === USB_CLASSES.hub);
}

/** A hub and nothing else. Drivers also bind by the class of the whole device, so that counts too. */
export function isPlainHub(device: UsbDevice): boolean {
  return [0, USB_CLASSES.hub].includes(device.deviceClass) && hasOnlyClasses(device, [USB_CLASSES.hub]);
}

/** Such as 03:01:01. */
export function interfaceCode({ class: code, subclass, protocol }: UsbInterface): string {
  return `${hex(code, 2)}:${hex(subclass, 2)}:${hex(protocol, 2)}`;
}
