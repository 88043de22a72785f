// The fields that a selector can have. Each needs a matcher in policy/selectors/conditions.ts, and does not compile without one.
// Run-time code takes only types from here.
import type { Static, TObject, TProperties } from "@sinclair/typebox";
import { CONNECT_TYPES, HASH_SHAPE } from "./device.ts";
import {
  choice,
  code,
  exactText,
  flag,
  id,
  integer,
  list,
  narrows,
  pattern,
  pciAddress,
  shaped,
  text,
  usbClass,
} from "./schema-values.ts";

const hash = (description: string) =>
  shaped(description, "trimmed", HASH_SHAPE.source, 'a hash of 44 characters, as "vhotplug explain" prints it');

const interfaces = (description: string) =>
  list(
    description,
    shaped(
      "Class, subclass and protocol, in hex.",
      "lower-case",
      "^[0-9a-f]{2}:(\\*:\\*|[0-9a-f]{2}:(\\*|[0-9a-f]{2}))$",
      'an interface such as "03:01:01", "03:01:*" or "03:*:*"',
    ),
  );

/** These mean what USBGuard's attributes do. */
const USBGUARD_FIELDS = {
  hash: hash("USBGuard's SHA-256 of its product string, ids, serial number and descriptors."),
  parentHash: hash("The hash of the hub or controller that it is plugged into."),
  connectType: choice([...CONNECT_TYPES], { description: "How the port is wired, according to the firmware." }),
  exactName: exactText("The device's own product string, letter for letter."),
  exactSerial: exactText("The device's own serial number, letter for letter."),
  lacks: list("Strings that the device does not have.", choice(["name", "serial"])),
  interfacesAllOf: interfaces("It has each of these interfaces."),
  interfacesOneOf: interfaces("It has at least one of these interfaces."),
  interfacesNoneOf: interfaces("It has none of these interfaces."),
  interfacesEquals: interfaces("It has each of these interfaces, and as many in all as are listed."),
  interfacesEqualsOrdered: interfaces("It has just these interfaces, in this order."),
  interfacesMatchAll: interfaces("Each of its interfaces is among these."),
};

export const USB_FIELDS = {
  any: flag("True matches every USB device."),
  vendorId: id("The vendor id, in hex."),
  productId: narrows(["vendorId"], id("The product id, in hex.")),
  vendorName: pattern("The vendor's name in udev's database, or the device's own"),
  productName: pattern("The product's name in udev's database, or the device's own"),
  serial: text("The whole serial number, as sysfs has it (AB 12/3) or as udev does (AB_12_3)."),
  bus: integer("The bus number. It may change between boots; socket does not.", 0, 999),
  port: narrows(["bus"], integer("The root port: 1 for 3-1.4.", 0, 255)),
  path: shaped(
    "A sysfs name such as 1-2.4. With 1-2.*, every device behind the hub 1-2.",
    "trimmed",
    "^\\d+-(\\d+\\.){0,7}(\\d+|\\*)$",
    'a sysfs name such as "1-2.4" or "1-2.*"',
  ),
  socket: shaped(
    "The controller and ports, as vhotplug explain prints them. It may end in *, like path.",
    "trimmed",
    "^.{1,255}/(\\d+\\.){0,7}(\\d+|\\*)$",
    'a controller and port chain, such as "pci-0000:00:14.0/2.3"',
  ),
  deviceClass: usbClass("The class of the whole device."),
  deviceSubclass: narrows(["deviceClass"], code("The subclass of the whole device.")),
  deviceProtocol: narrows(["deviceClass"], code("The protocol of the whole device.")),
  interfaceClass: usbClass("The class of any one interface."),
  interfaceSubclass: narrows(["interfaceClass"], code("The subclass of that same interface.")),
  interfaceProtocol: narrows(["interfaceClass"], code("The protocol of that same interface.")),
  onlyInterfaces: list("The device has interfaces of these classes only.", usbClass("A class.")),
  removable: list(
    "Whether the device is built in, according to the firmware.",
    choice(["fixed", "removable", "unknown"]),
  ),
  driverPath: pattern("For a device whose interfaces all have class 0 or 255, the path of its kernel module"),
  ...USBGUARD_FIELDS,
};

export const PCI_FIELDS = {
  address: pciAddress,
  vendorId: id("The vendor id, in hex."),
  deviceId: narrows(["vendorId"], id("The device id, in hex.")),
  deviceClass: code("The base class: 2 for network, 3 for display."),
  deviceSubclass: narrows(["deviceClass"], code("The subclass.")),
  deviceProgIf: narrows(["deviceClass"], code("The programming interface.")),
};

export const EVDEV_FIELDS = {
  name: pattern("The input device's name"),
  pathTag: pattern("udev's ID_PATH_TAG"),
  property: text("A udev property, such as ID_INPUT_TOUCHPAD."),
  value: narrows(["property"], text("That property's value, ignoring case. Without it, any value will do.")),
};

/** These describe a disk itself, not the USB device that it is in. */
const VOLUME_FIELDS = {
  partition: narrows(
    [...Object.keys(USB_FIELDS), "label", "uuid"],
    integer("The partition number, or 0 for the whole disk.", 0, 65535),
  ),
  label: text("The filesystem's label, exactly."),
  uuid: text("The filesystem's UUID.", { "x-form": "lower-case" }),
  link: shaped(
    "A link to the disk or partition in /dev/disk/by-id, by-path or by-partuuid.",
    "trimmed",
    "^/dev/disk/by-(id|path|partuuid)/.+$",
    'a path such as "/dev/disk/by-id/ata-ST4000_Z1Z2-part1"',
  ),
};

export const BLOCK_FIELDS = { ...USB_FIELDS, ...VOLUME_FIELDS };

type FieldsOf<T extends TProperties> = Partial<Static<TObject<T>>>;

export type UsbguardFields = FieldsOf<typeof USBGUARD_FIELDS>;
export type UsbFields = FieldsOf<typeof USB_FIELDS>;
export type PciFields = FieldsOf<typeof PCI_FIELDS>;
export type EvdevFields = FieldsOf<typeof EVDEV_FIELDS>;
export type VolumeFields = FieldsOf<typeof VOLUME_FIELDS>;

/** The fields of a selector of any kind. */
export type Fields = UsbFields & PciFields & EvdevFields & VolumeFields;

export type FieldName = keyof Fields;
