import type { UsbInterface } from "../../model/device.ts";

const DEVICE_BYTES = 18;
const CONFIGURATION = 2;
const INTERFACE = 4;
/** Of a configuration descriptor, and of an interface descriptor. */
const MINIMUM_BYTES = 9;

interface NumberedInterface extends UsbInterface {
  number: number;
}

export interface Descriptors {
  vendor: number;
  product: number;
  release: number;
  class: number;
  subclass: number;
  protocol: number;
  /** Which strings it says that it has. */
  strings: { manufacturer: boolean; product: boolean; serial: boolean };
  /** The value that selects each configuration. */
  configurations: number[];
  /** Of every configuration and alternate setting. */
  interfaces: NumberedInterface[];
  malformed: boolean;
}

/** Reads a device's `descriptors` file, whatever the device put there. Null when even the first one is missing. */
export function parseDescriptors(bytes: Buffer): Descriptors | null {
  if (bytes.length < DEVICE_BYTES) return null;
  const configurations: number[] = [];
  const interfaces: NumberedInterface[] = [];
  let consistent = true;
  let offset = DEVICE_BYTES;
  let declaredEnd = DEVICE_BYTES;
  // Goes by each descriptor's own length, as the kernel does, so that a false total length hides nothing.
  while (offset < bytes.length) {
    const length = bytes.readUInt8(offset);
    if (length < 2 || offset + length > bytes.length) break;
    const type = bytes[offset + 1];
    const field = (index: number): number => bytes.readUInt8(offset + index);
    if ((type === CONFIGURATION || type === INTERFACE) && length < MINIMUM_BYTES) {
      consistent = false;
    } else if (type === CONFIGURATION) {
      consistent &&= offset === declaredEnd;
      declaredEnd = offset + bytes.readUInt16LE(offset + 2);
      configurations.push(field(5));
    } else if (type === INTERFACE) {
      interfaces.push({ number: field(2), class: field(5), subclass: field(6), protocol: field(7) });
    }
    offset += length;
  }
  return {
    vendor: bytes.readUInt16LE(8),
    product: bytes.readUInt16LE(10),
    release: bytes.readUInt16LE(12),
    class: bytes.readUInt8(4),
    subclass: bytes.readUInt8(5),
    protocol: bytes.readUInt8(6),
    strings: { manufacturer: bytes[14] !== 0, product: bytes[15] !== 0, serial: bytes[16] !== 0 },
    configurations,
    interfaces,
    malformed: !consistent || offset !== bytes.length || offset !== declaredEnd || configurations.length !== bytes[17],
  };
}

export function distinctInterfaces(interfaces: readonly UsbInterface[]): UsbInterface[] {
  const byCode = new Map<number, UsbInterface>();
  for (const { class: code, subclass, protocol } of interfaces) {
    byCode.set((code << 16) | (subclass << 8) | protocol, { class: code, subclass, protocol });
  }
  return [...byCode.values()];
}
