import { readFileSync } from "node:fs";
import { Failure, messageOf } from "../../common/failure.ts";
import { hex } from "../../common/text.ts";
import { deviceId, readAttribute, requireAttribute } from "../../linux/sysfs.ts";
import type { UdevRecord } from "../../linux/udev.ts";
import type { UsbDevice } from "../../model/device.ts";
import { asUdevName, asUdevSerial, decodeEscapes, sortedLinks } from "../../model/udev-text.ts";
import type { DeviceReader, ReadContext } from "../reader.ts";
import { type Descriptors, distinctInterfaces, parseDescriptors } from "./descriptors.ts";
import { driverPaths } from "./driver-paths.ts";
import { knownFingerprint, withFingerprint } from "./fingerprint.ts";
import { isUsbDevicePath, portsOf, socketOf } from "./topology.ts";

const CLASSLESS = [0x00, 0xff];
/** udev cuts its copy of a string short near 256 bytes. */
const LONGEST_COPY = 250;

const PROPERTIES = [
  "DEVNUM",
  "DEVLINKS",
  "ID_SERIAL",
  "ID_SERIAL_SHORT",
  "ID_VENDOR",
  "ID_VENDOR_ENC",
  "ID_VENDOR_FROM_DATABASE",
  "ID_MODEL",
  "ID_MODEL_ENC",
  "ID_MODEL_FROM_DATABASE",
] as const;

/** Reading a property that is not listed above would give nothing, so it is a type error. */
type UsbRecord = Omit<UdevRecord, "properties"> & { properties: { [Name in (typeof PROPERTIES)[number]]?: string } };

/** Uses nothing that an unauthorized device lacks. Root hubs are not devices. */
export const usbReader = {
  subsystem: "usb",
  devtype: "usb_device",
  properties: PROPERTIES,
  constant: true,
  accepts: isUsbDevicePath,
  outdated: ({ sysPath, properties }) => Number(properties.DEVNUM) !== Number(requireAttribute(sysPath, "devnum")),
  read: readUsbDevice,
} satisfies DeviceReader<UsbDevice>;

export function readDescriptors(sysPath: string): Descriptors {
  const descriptors = parseDescriptors(readFileSync(`${sysPath}/descriptors`));
  if (descriptors === null) throw new Failure("host_error", `${sysPath}/descriptors is incomplete`);
  return descriptors;
}

export function usbNode(bus: number, devnum: number): string {
  return `/dev/bus/usb/${String(bus).padStart(3, "0")}/${String(devnum).padStart(3, "0")}`;
}

function readUsbDevice(record: UdevRecord, context: ReadContext): UsbDevice | Promise<UsbDevice> {
  const id = deviceId("usb", record.sysPath);
  const descriptors = readDescriptors(record.sysPath);
  const device = describe(id, record, descriptors);
  // A fingerprint that was read stays, since a reload reads devices again while the earlier rules are still in force.
  const fingerprint = knownFingerprint(device);
  if (fingerprint) return withDriverPaths({ ...device, fingerprint }, descriptors, context);
  if (!context.config?.policy.usesFingerprint) return withDriverPaths(device, descriptors, context);
  return withFingerprint(device).then((complete) => withDriverPaths(complete, descriptors, context));
}

function withDriverPaths(
  device: UsbDevice,
  descriptors: Descriptors,
  { config, log }: ReadContext,
): UsbDevice | Promise<UsbDevice> {
  if (!config?.policy.usesDriverPath) return device;
  if (!device.interfaces.every((entry) => CLASSLESS.includes(entry.class))) return device;
  const paths = driverPaths(descriptors, config.general);
  const complete = (found: string[]): UsbDevice => ({ ...device, driverPaths: found });
  if (!(paths instanceof Promise)) return complete(paths);
  return paths.then(complete, (error: unknown) => {
    const cause = messageOf(error);
    if (config.policy.mayDenyByDriver(device))
      throw new Error(`its drivers are needed for a driverPath selector that may deny it, but ${cause}`);
    log.warn(`No driverPath selector can match ${device.label}: ${cause}`);
    return device;
  });
}

function describe(id: string, { sysPath, sysName, properties }: UsbRecord, descriptors: Descriptors): UsbDevice {
  // Reading a string from sysfs waits for the device's lock, which a reset holds for seconds. udev has a copy.
  const ownString = (name: keyof Descriptors["strings"], copy?: string, standIn?: string): string | null => {
    if (!descriptors.strings[name] || (copy !== undefined && copy === standIn)) return null;
    return copy && Buffer.byteLength(copy) < LONGEST_COPY ? decodeEscapes(copy) : readAttribute(sysPath, name);
  };
  const vendorId = hex(descriptors.vendor, 4);
  const productId = hex(descriptors.product, 4);
  const manufacturer = ownString("manufacturer", properties.ID_VENDOR_ENC, vendorId);
  const product = ownString("product", properties.ID_MODEL_ENC, productId);
  const vendorName = properties.ID_VENDOR_FROM_DATABASE || properties.ID_VENDOR || asUdevName(manufacturer ?? vendorId);
  const productName = properties.ID_MODEL_FROM_DATABASE || properties.ID_MODEL || asUdevName(product ?? productId);
  const serial = properties.ID_SERIAL_SHORT || (properties.ID_SERIAL ? null : asUdevSerial(ownString("serial")));
  const names = [manufacturer ?? properties.ID_VENDOR_FROM_DATABASE, product ?? properties.ID_MODEL_FROM_DATABASE];
  const bus = Number.parseInt(sysName, 10);
  const devnum = Number(properties.DEVNUM);
  const speed = Number(requireAttribute(sysPath, "speed")) || 0;
  const removable = requireAttribute(sysPath, "removable");
  const interfaces = distinctInterfaces(descriptors.interfaces);
  const allInterfaces = descriptors.interfaces.map(({ number: _number, ...codes }) => codes);
  return {
    kind: "usb",
    id,
    unit: `usb-${sysName}`,
    identity: `usb-${vendorId}:${productId}:${serial ?? "None"}`,
    socket: socketOf(sysPath, speed),
    label: [`${vendorId}:${productId}`, ...names.map((name) => name?.trim()), "at", sysName].filter(Boolean).join(" "),
    sysPath,
    sysName,
    node: usbNode(bus, devnum),
    links: sortedLinks(properties),
    bus,
    devnum,
    ports: portsOf(sysName),
    vendorId,
    productId,
    vendorName,
    productName,
    manufacturer,
    product,
    serial,
    deviceClass: descriptors.class,
    deviceSubclass: descriptors.subclass,
    deviceProtocol: descriptors.protocol,
    interfaces,
    ...(allInterfaces.length > interfaces.length && { allInterfaces }),
    malformed: descriptors.malformed,
    removable: removable === "fixed" || removable === "removable" ? removable : "unknown",
    speed,
    driverPaths: [],
  };
}
