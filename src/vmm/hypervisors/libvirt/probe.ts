import type { XmlElement } from "@rgrove/parse-xml";
import type { Finding } from "../../../model/finding.ts";
import { needsPciSlots, type ProbeContext, pciSlotsFinding, usbPortsFinding } from "../../probe.ts";
import { elementsOf } from "./domain-xml.ts";

const HUB_PORTS = 8;
/** By the end of a controller's model. A companion (uhci1 and so on) shares the ports of its EHCI. */
const DEFAULT_PORTS: [RegExp, number][] = [
  [/xhci$/, 4],
  [/ehci1?$/, 6],
  [/uhci$/, 2],
  [/ohci$/, 3],
];
const ADD_USB = "give the domain <controller type='usb' model='qemu-xhci' ports='15'/> with virsh edit, and restart it";
const ADD_SLOT = "add <controller type='pci' model='pcie-root-port'/> for each device with virsh edit, and restart it";

export function probe(context: ProbeContext, devices: XmlElement[]): Finding[] {
  return [
    ...(context.mayGetUsb ? [usbPortsFinding(context, freeUsbPorts(devices), ADD_USB)] : []),
    ...(needsPciSlots(context) ? [pciSlotsFinding(context, freeSlots(devices), ADD_SLOT)] : []),
  ];
}

function freeUsbPorts(devices: XmlElement[]): number | null {
  const rootPorts = controllers(devices, "usb")
    .map(({ model = "", ports }) => Number(ports ?? DEFAULT_PORTS.find(([pattern]) => pattern.test(model))?.[1] ?? 0))
    .reduce((sum, count) => sum + count, 0);
  if (rootPorts === 0) return null;
  const hubs = devices.filter(({ name }) => name === "hub");
  return rootPorts + hubs.length * HUB_PORTS - addresses(devices, "usb").length;
}

function freeSlots(devices: XmlElement[]): number {
  const occupied = addresses(devices, "pci").map(({ bus }) => Number(bus));
  return controllers(devices, "pci").filter(({ model = "", index }) =>
    model === "pcie-root-port" ? !occupied.includes(Number(index)) : /^pci-root$|pci-bridge$/.test(model),
  ).length;
}

function controllers(devices: XmlElement[], type: string): Record<string, string>[] {
  return attributesOf(devices, "controller", type);
}

function addresses(devices: XmlElement[], type: string): Record<string, string>[] {
  return attributesOf(devices.flatMap(elementsOf), "address", type);
}

function attributesOf(elements: XmlElement[], name: string, type: string): Record<string, string>[] {
  return elements.filter((one) => one.name === name && one.attributes.type === type).map((one) => one.attributes);
}
