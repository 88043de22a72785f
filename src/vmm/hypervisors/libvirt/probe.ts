import type { XmlElement } from "@rgrove/parse-xml";
import type { Finding } from "../../../model/finding.ts";
import { type ProbeContext, pciSlotsFinding, usbPortsFinding } from "../../probe.ts";
import { elementsOf } from "./domain-xml.ts";

const HUB_PORTS = 8;
/** By the end of a controller's model. A companion (uhci1 and so on) shares the ports of its EHCI. */
const DEFAULT_PORTS: [RegExp, number][] = [
  [/xhci$/, 4],
  [/ehci1?$/, 6],
  [/uhci$/, 2],
  [/ohci$/, 3],
];
export const ADD_USB =
  "give the domain <controller type='usb' model='qemu-xhci' ports='15'/> with virsh edit, and restart it";
export const ADD_SLOT =
  "add <controller type='pci' model='pcie-root-port'/> for each device with virsh edit, and restart it";

export function probe(context: ProbeContext, devices: XmlElement[]): Finding[] {
  return [
    ...(context.mayGetUsb ? [usbPortsFinding(context, freeUsbPorts(devices), ADD_USB)] : []),
    ...(context.needsPciSlots ? [pciSlotsFinding(context, freeSlots(devices), ADD_SLOT)] : []),
  ];
}

function freeUsbPorts(devices: XmlElement[]): number | null {
  const rootPorts = attributesOf(devices, "controller", "usb")
    .map(({ model = "", ports }) => Number(ports ?? DEFAULT_PORTS.find(([pattern]) => pattern.test(model))?.[1] ?? 0))
    .reduce((sum, count) => sum + count, 0);
  if (rootPorts === 0) return null;
  const hubs = devices.filter(({ name }) => name === "hub");
  return rootPorts + hubs.length * HUB_PORTS - attributesOf(devices.flatMap(elementsOf), "address", "usb").length;
}

function freeSlots(devices: XmlElement[]): number {
  const occupied = attributesOf(devices.flatMap(elementsOf), "address", "pci").map(({ bus }) => Number(bus));
  return attributesOf(devices, "controller", "pci").filter(({ model = "", index }) =>
    model === "pcie-root-port" ? !occupied.includes(Number(index)) : /^pci-root$|pci-bridge$/.test(model),
  ).length;
}

function attributesOf(elements: XmlElement[], name: string, type: string): Record<string, string>[] {
  return elements.filter((one) => one.name === name && one.attributes.type === type).map((one) => one.attributes);
}
