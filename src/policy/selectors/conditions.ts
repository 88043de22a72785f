// What each field of a selector means.
import type { BlockDevice, DeviceKind, DeviceOf, EvdevDevice, PciDevice, UsbDevice } from "../../model/device.ts";
import type { EvdevFields, Fields, PciFields, UsbFields, VolumeFields } from "../../model/selector-fields.ts";
import { asUdevName } from "../../model/udev-text.ts";
import { hasOnlyClasses, interfaceCode, USB_CLASSES } from "../../model/usb-classes.ts";
import type { Condition } from "./selector.ts";
import {
  conditionsFrom,
  custom,
  equal,
  type MatchContext,
  type Matcher,
  type Matchers,
  pattern,
  place,
} from "./selector.ts";
import { USBGUARD } from "./usbguard-conditions.ts";

export function describeInterfaces(device: UsbDevice): string {
  const text = device.interfaces.map(interfaceCode).join(" ");
  return device.malformed ? `${text} (malformed descriptors)` : text;
}

function driverPathsOf(device: UsbDevice): string[] {
  const generic = device.interfaces.every(
    (entry) => entry.class === 0 || entry.class === USB_CLASSES["vendor-specific"],
  );
  return generic ? device.driverPaths : [];
}

/** udev's name and the device's own. The Python tool knows only the first. */
function namesOf(listed: string | null, own: string | null, { legacy }: MatchContext): string[] {
  return legacy || own === null ? [listed ?? ""] : [...new Set([listed ?? own, own])];
}

const INTERFACE_PARTS = {
  interfaceClass: "class",
  interfaceSubclass: "subclass",
  interfaceProtocol: "protocol",
} as const;

/** Class, subclass and protocol must hold on one and the same interface. */
const oneInterface: Matcher<UsbDevice> = (_name, fields) => {
  const names = (Object.keys(INTERFACE_PARTS) as (keyof typeof INTERFACE_PARTS)[]).filter((name) => name in fields);
  const holds = ({ interfaces }: UsbDevice): boolean =>
    interfaces.some((entry) => names.every((name) => entry[INTERFACE_PARTS[name]] === fields[name]));
  return { names, actual: describeInterfaces, holds };
};

/** udev rewrites a serial number, so the one in sysfs and lsusb is rewritten in the same way. */
const serialNumber: Matcher<UsbDevice> = (name, fields) => {
  const wanted = asUdevName(fields.serial ?? "");
  const holds = ({ serial }: UsbDevice): boolean => serial !== null && wanted !== null && asUdevName(serial) === wanted;
  return { names: [name], actual: (device) => device.serial, holds };
};

const linksOf = ({ links }: BlockDevice): string[] => links?.split(" ") ?? [];

/** To deny a disk's link is to deny its partitions too. */
const diskLink: Matcher<BlockDevice> = custom(linksOf, (device, { link }, denies) =>
  linksOf(device).some((own) => own === link || (denies && own.replace(/-part\d+$/, "") === link)),
);

const udevProperty: Matcher<EvdevDevice> = (_name, { property = "", value }) => {
  const actual = ({ properties }: EvdevDevice): string | undefined =>
    Object.hasOwn(properties, property) ? properties[property] : undefined;
  const holds = (device: EvdevDevice): boolean =>
    value === undefined ? actual(device) !== undefined : actual(device)?.toLowerCase() === value.toLowerCase();
  return { names: ["property", "value"], actual, holds };
};

// A selector's conditions are tried in the order of its table, so patterns come last.

const USB: Matchers<UsbFields, UsbDevice> = {
  any: custom(
    () => true,
    (_device, { any }) => any === true,
  ),
  vendorId: equal((device) => device.vendorId),
  productId: equal((device) => device.productId),
  serial: serialNumber,
  bus: equal((device) => device.bus),
  port: equal((device) => device.ports[0]),
  path: place((device) => device.sysName),
  socket: place((device) => device.socket),
  deviceClass: equal((device) => device.deviceClass),
  deviceSubclass: equal((device) => device.deviceSubclass),
  deviceProtocol: equal((device) => device.deviceProtocol),
  interfaceClass: oneInterface,
  interfaceSubclass: oneInterface,
  interfaceProtocol: oneInterface,
  onlyInterfaces: custom(describeInterfaces, (device, { onlyInterfaces = [] }) =>
    hasOnlyClasses(device, onlyInterfaces),
  ),
  removable: custom(
    (device) => device.removable,
    (device, { removable = [] }) => removable.includes(device.removable),
  ),
  ...USBGUARD,
  vendorName: pattern((device, context) => namesOf(device.vendorName, device.manufacturer, context)),
  productName: pattern((device, context) => namesOf(device.productName, device.product, context)),
  driverPath: pattern(driverPathsOf),
};

const PCI: Matchers<PciFields, PciDevice> = {
  address: place((device) => device.address),
  vendorId: equal((device) => device.vendorId),
  deviceId: equal((device) => device.deviceId),
  deviceClass: equal((device) => device.deviceClass),
  deviceSubclass: equal((device) => device.deviceSubclass),
  deviceProgIf: equal((device) => device.deviceProgIf),
};

const EVDEV: Matchers<EvdevFields, EvdevDevice> = {
  property: udevProperty,
  value: udevProperty,
  name: pattern((device) => [device.name]),
  pathTag: pattern((device) => [device.pathTag ?? ""]),
};

const VOLUME: Matchers<VolumeFields, BlockDevice> = {
  partition: equal((device) => device.partition ?? 0),
  label: equal((device) => device.fsLabel),
  uuid: equal((device) => device.fsUuid?.toLowerCase()),
  link: diskLink,
};

/** The fields above that have a `pattern`. */
export const PATTERN_FIELDS = ["vendorName", "productName", "driverPath", "name", "pathTag"] as const;

/** The fields that describe a disk's contents, not the USB device that it is in. */
export const VOLUME_FIELDS: readonly string[] = Object.keys(VOLUME);

export function namesVolume(fields: Fields): boolean {
  return VOLUME_FIELDS.some((name) => name in fields);
}

const WHOLE_DISK: Condition<BlockDevice> = {
  names: [],
  holds: (device) => device.partition === null,
  actual: (device) => `partition ${device.partition}`,
};

/** A guest that had the whole disk could read a denied partition, so the disk is denied with it. */
function orOneOfItsPartitions(conditions: Condition<BlockDevice>[], fields: Fields): Condition<BlockDevice> {
  const isMetBy = (volume: BlockDevice): boolean => conditions.every(({ holds }) => holds(volume));
  const namesDisk =
    fields.partition === 0 || (fields.link !== undefined && !/-part\d+$|\/by-partuuid\//.test(fields.link));
  return {
    names: conditions.flatMap(({ names }) => names),
    actual: (device) => conditions.flatMap(({ actual }) => actual(device) ?? []),
    holds(device) {
      const { partitions = [] } = device;
      if (isMetBy(device)) return true;
      // Any of the partitions that the kernel does not show may be the one.
      return partitions === null ? !namesDisk : partitions.some((partition) => isMetBy({ ...device, ...partition }));
    },
  };
}

function blockConditions(fields: Fields, context: MatchContext): Condition<BlockDevice>[] {
  const ofParent = conditionsFrom(USB, fields, context).map(
    ({ names, holds, actual }): Condition<BlockDevice> => ({
      names,
      holds: ({ usbParent }) => usbParent !== null && holds(usbParent),
      actual: ({ usbParent }) => usbParent && actual(usbParent),
    }),
  );
  // To deny a stick is to deny its partitions too.
  if (!namesVolume(fields)) return context.denies ? ofParent : [...ofParent, WHOLE_DISK];
  const ofVolume = conditionsFrom(VOLUME, fields, context);
  return [...ofParent, ...(context.denies ? [orOneOfItsPartitions(ofVolume, fields)] : ofVolume)];
}

export const CONDITIONS: { [K in DeviceKind]: (fields: Fields, context: MatchContext) => Condition<DeviceOf<K>>[] } = {
  usb: (fields, context) => conditionsFrom(USB, fields, context),
  pci: (fields, context) => conditionsFrom(PCI, fields, context),
  evdev: (fields, context) => conditionsFrom(EVDEV, fields, context),
  block: blockConditions,
};
