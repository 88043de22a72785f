// The configs that `init` prints.

import { hex, printable } from "../../common/text.ts";
import type { VmConfig } from "../../model/config.ts";
import { DEVICE_KINDS, type Device, type DeviceKind, type UsbDevice } from "../../model/device.ts";
import type { Fields } from "../../model/selector-fields.ts";
import { interfaceCode, isHub, isPlainHub, USB_CLASSES } from "../../model/usb-classes.ts";
import { escapePattern } from "../../policy/selectors/python-regex.ts";
import { exampleVm, typesWith } from "../../vmm/registry.ts";
import type { Machine } from "./machine.ts";
import { HOLD_WHILE_LOCKED, indented, listLines, scalar, selectorLines } from "./yaml-lines.ts";

const VM = "my-vm";
const EXAMPLE = exampleVm(VM);

const INTRODUCTION = `# A starter config for vhotplug. As it stands, it moves nothing.
#   1. Describe your VM under "vms". Each "*vm" in the rules stands for the name that is marked "&vm".
#   2. Delete "disable: true" from each device that the VM should get.
#   3. Try it with "vhotplug check -c FILE" and "vhotplug explain -c FILE".
# The first rule that matches a device wins, and every field of a selector must match.`;

const EXAMPLE_VMS = `vms:
  # ${EXAMPLE.hint}
  - name: &vm ${VM}
    type: ${EXAMPLE.type} # or ${typesWith(({ type }) => type !== EXAMPLE.type)}
    socket: ${EXAMPLE.socket}`;

const GENERAL = "general:\n  discoverVms: true # rules may also name VMs that are defined later";

/** By class, or by class and subclass: memory, bridges, system peripherals, SMBus, SPI and sensors of the chipset. */
const CHIPSET_PARTS = /^(05|06|08(?!05)|0c05|0c80|11|13)/;
/** udev gives buttons, switches and the beeper none of these. */
const INPUT_KINDS = ["KEYBOARD", "MOUSE", "TOUCHPAD", "TOUCHSCREEN", "POINTINGSTICK", "TABLET", "JOYSTICK"];

const SECTION_NOTES: Record<DeviceKind, string> = {
  usb: "USB devices. Hubs, and disks that the host uses, always stay with the host.",
  pci: "PCI cards. They need an IOMMU, and a card takes its whole IOMMU group from the host.",
  evdev: "Input devices that are not on USB. The host gets no input from one that a VM has.",
  block: "Disks and partitions, which the guest sees as virtio disks.",
};

/** It takes no device until the user switches a selector on. */
export function exampleConfig(machine: Machine, vms: readonly VmConfig[]): string {
  const sections = DEVICE_KINDS.map((kind) => ruleSection(kind, machine));
  const general = vms.length > 0 ? [GENERAL] : [];
  return [INTRODUCTION, vmSection(vms), ...sections, authorizationSection(machine.devices), ...general].join("\n\n");
}

function vmSection(vms: readonly VmConfig[]): string {
  if (vms.length === 0) return EXAMPLE_VMS;
  const lines = vms.flatMap(({ name, type, vmid }, index) => [
    `- name: ${index === 0 ? "&vm " : ""}${scalar(name)}`,
    `  type: ${type}`,
    ...(vmid ? [`  vmid: ${vmid}`] : []),
  ]);
  return listLines("vms", lines).join("\n");
}

/** It lets in the USB devices that are connected, and no others. */
export function authorizationConfig({ devices }: Machine): string {
  const needed = devices.filter((device) => device.kind === "usb").filter((device) => !isPlainHub(device));
  const settings = [
    "enable: true",
    "# For any other device: block, or ask for a prompt.",
    "unmatched: block",
    "deauthorizeUnmatched: true",
    ...HOLD_WHILE_LOCKED,
    "# A device without a serial number looks like any other of its model, so it is tied to its socket.",
    ...listLines(
      "hostAllow",
      needed.flatMap((device) => describedSelector(device, exactFields(device))),
    ),
  ];
  return [
    "# A config for vhotplug that lets in the USB devices that are connected now, and no others. Plain hubs need no rule.",
    '# Try it with "vhotplug check -c FILE" and "vhotplug explain -c FILE".',
    "",
    "usbAuthorization:",
    ...indented(settings),
  ].join("\n");
}

function exactFields(device: UsbDevice): Fields {
  const { vendorId, productId, serial, socket, sysName, fingerprint } = device;
  const interfacesEqualsOrdered = (device.allInterfaces ?? device.interfaces).map(interfaceCode);
  // A list of devices in a file may have no hashes.
  const withoutHash = {
    ...(serial && { serial }),
    ...(interfacesEqualsOrdered.length > 0 && { interfacesEqualsOrdered }),
  };
  const place = socket ? { socket } : sysName.includes("-") && { path: sysName };
  return {
    vendorId,
    productId,
    ...(fingerprint?.hash ? { hash: fingerprint.hash } : withoutHash),
    ...(!serial && place),
  };
}

function ruleSection(kind: DeviceKind, { devices, protection }: Machine): string {
  const notes = [`# ${SECTION_NOTES[kind]}`];
  const selectors: string[] = [];
  for (const device of devices.filter((candidate) => candidate.kind === kind)) {
    const fields = fieldsFor(device, devices);
    const kept = fields && protection(device);
    if (kept) notes.push(printable(`# ${device.label} stays with the host, because ${kept}.`));
    else if (fields) selectors.push(...describedSelector(device, { ...fields, disable: true }));
  }
  return [
    ...notes,
    `${kind}Passthrough:`,
    "  - targetVm: *vm",
    ...indented(indented(listLines("allow", selectors))),
  ].join("\n");
}

function authorizationSection(devices: Device[]): string {
  const needed = (device: Device): device is UsbDevice =>
    device.kind === "usb" &&
    !isPlainHub(device) &&
    (isHub(device) || device.interfaces.some((entry) => entry.class === USB_CLASSES.hid));
  const models = new Map(devices.filter(needed).map((device) => [device.vendorId + device.productId, device]));
  const selectors = [...models.values()].flatMap((device) =>
    describedSelector(device, { vendorId: device.vendorId, productId: device.productId }),
  );
  return [
    "# With enable: true, any other USB device is blocked until you allow it.",
    "# The input devices that are connected now are listed, so that you keep your keyboard.",
    "usbAuthorization:",
    "  enable: false",
    ...indented(listLines("hostAllow", selectors)),
  ].join("\n");
}

function describedSelector(device: Device, fields: object): string[] {
  return selectorLines({ description: device.label, ...fields });
}

/** What picks out this device, or null for one that is no use to a VM. */
function fieldsFor(device: Device, all: Device[]): Fields | null {
  switch (device.kind) {
    case "usb":
      return isHub(device) ? null : usbFields(device, all);
    case "pci":
      if (device.bridge || CHIPSET_PARTS.test(hex(device.deviceClass, 2) + hex(device.deviceSubclass, 2))) return null;
      return { address: device.address, vendorId: device.vendorId, deviceId: device.deviceId };
    case "evdev": {
      const { name, properties } = device;
      const isButton = properties.ID_INPUT && !INPUT_KINDS.some((kind) => properties[`ID_INPUT_${kind}`]);
      return name && !isButton ? { name: `${escapePattern(name)}$` } : null;
    }
    case "block": {
      const { usbParent, partition, fsUuid } = device;
      if (fsUuid) return { uuid: fsUuid };
      return usbParent && { ...usbFields(usbParent, all), ...(partition !== null && { partition }) };
    }
  }
}

function usbFields({ vendorId, productId, serial, socket, sysName }: UsbDevice, all: Device[]): Fields {
  const twins = all.filter(
    (other): other is UsbDevice =>
      other.kind === "usb" && other.vendorId === vendorId && other.productId === productId && other.sysName !== sysName,
  );
  if (twins.length === 0) return { vendorId, productId };
  if (serial && twins.every((twin) => twin.serial !== serial)) return { vendorId, productId, serial };
  return { vendorId, productId, ...(socket ? { socket } : { path: sysName }) };
}
