// The schema of passthrough rules and their selectors.
import { type TProperties, Type } from "@sinclair/typebox";
import {
  choice,
  code,
  flag,
  id,
  integer,
  list,
  pattern,
  pciAddress,
  section,
  shaped,
  text,
  usbClass,
} from "./schema-values.ts";

export const selectors = <T extends TProperties>(description: string, fields: T) =>
  list(description, section("Every field must match.", fields, { "x-form": "selector" }));

function rules<F extends TProperties, O extends TProperties>(description: string, fields: F, options: O) {
  return list(
    `${description} The first rule whose allow matches and whose deny does not wins.`,
    section("A rule.", {
      targetVm: text("The VM that gets the device."),
      allow: selectors("The devices that this rule takes: any one selector will do.", fields),
      deny: selectors("Exceptions to allow. They cancel only this rule.", fields),
      tag: text("A name by which clients list, attach and detach this rule's devices."),
      skipOnSuspend: flag("Leave the device attached on a suspend request."),
      hook: text("A program that is run with prepare, add, remove or unprepare as the device moves."),
      ...options,
    }),
  );
}

export const USB_FIELDS = {
  vendorId: id("The vendor id, in hex."),
  productId: id("The product id, in hex."),
  vendorName: pattern("The vendor's name in udev's database, or the device's own"),
  productName: pattern("The product's name in udev's database, or the device's own"),
  serial: text("The serial number, exactly."),
  bus: integer("The bus number. It may change between boots; socket does not.", 0, 999),
  port: integer("The root port: 1 for 3-1.4.", 0, 255),
  path: shaped(
    "A sysfs name such as 1-2.4, or all behind one, such as 1-2.*.",
    "trimmed",
    "^\\d+-(\\d+\\.)*(\\d+|\\*)$",
    'a sysfs name such as "1-2.4" or "1-2.*"',
  ),
  socket: shaped(
    "Controller and port chain, as `vhotplug explain` prints them. A last * takes all behind it.",
    "trimmed",
    "^.+/(\\d+\\.)*(\\d+|\\*)$",
    'a controller and port chain, such as "pci-0000:00:14.0/2.3"',
  ),
  deviceClass: usbClass("The class of the whole device."),
  deviceSubclass: code("The subclass of the whole device."),
  deviceProtocol: code("The protocol of the whole device."),
  interfaceClass: usbClass("The class of some interface."),
  interfaceSubclass: code("The subclass of that same interface."),
  interfaceProtocol: code("The protocol of that same interface."),
  onlyInterfaces: list("Classes that every interface must be among.", usbClass("A class.")),
  removable: list("What the firmware says of the port.", choice(["fixed", "removable", "unknown"])),
  driverPath: pattern("The file of a module that would drive it, tried only if all interfaces have class 0 or 255"),
};

export const PCI_FIELDS = {
  address: pciAddress,
  vendorId: id("The vendor id, in hex."),
  deviceId: id("The device id, in hex."),
  deviceClass: code("The base class: 2 for network, 3 for display."),
  deviceSubclass: code("The subclass."),
  deviceProgIf: code("The programming interface."),
};

export const EVDEV_FIELDS = {
  name: pattern("The input device's name"),
  pathTag: pattern("udev's ID_PATH_TAG"),
  property: text("A udev property, such as ID_INPUT_TOUCHPAD."),
  value: text("That property's value, ignoring case. Without it, any value will do."),
};

export const BLOCK_FIELDS = {
  ...USB_FIELDS,
  partition: integer("The partition number, or 0 for the whole disk.", 0, 65535),
  label: text("The filesystem's label, exactly."),
  uuid: text("The filesystem's UUID.", { "x-form": "lower-case" }),
};

const USER_CHOICE = {
  allowedVms: list("In place of targetVm: the VMs among which the user chooses.", Type.String()),
  rememberChoice: flag("With allowedVms: on a plug, use the VM chosen last time instead of asking."),
};

export const RULE_LISTS = {
  usbPassthrough: rules("USB devices for VMs.", USB_FIELDS, {
    ...USER_CHOICE,
    follow: Type.Number({
      description: "Seconds for which whatever re-enumerates in the same socket goes to the same VM.",
      minimum: 0,
      maximum: 86400,
    }),
    guestReset: flag("qemu, libvirt: whether the guest may reset the device."),
  }),
  pciPassthrough: rules("PCI devices for VMs.", PCI_FIELDS, {
    pciIommuAddAll: flag("Attach the rest of the device's IOMMU group too."),
    pciIommuSkipIfShared: flag("Leave the device with the host if its IOMMU group has other members."),
    autoOvmf: flag("qemu: vmm args adds the OVMF firmware for an NVIDIA display device."),
    qemuUseRootBus: flag("qemu: put the device on the root bus instead of a root port."),
    crosvmUseRootBus: flag("Accepted, and has no effect."),
  }),
  evdevPassthrough: rules("Input devices that are not on USB, for VMs.", EVDEV_FIELDS, {}),
  blockPassthrough: rules("Disks and partitions for VMs.", BLOCK_FIELDS, {
    ...USER_CHOICE,
    readOnly: flag("The guest cannot write to it."),
  }),
};
