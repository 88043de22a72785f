// The room that a domain has for devices.
import type { XmlElement } from "@rgrove/parse-xml";
import type { Finding } from "../../../model/finding.ts";
import { type ProbeContext, pciSlotsFinding, usbPortsFindings } from "../../probe.ts";
import { FULL, HIGH, LOW, SUPER, type UsbPort } from "../../shared/port-choice.ts";
import { childOf, elementsOf } from "./domain-xml.ts";

/** By the end of a controller's model. A companion (uhci1 and so on) has the slower devices of its EHCI's ports. */
const CONTROLLERS: [model: RegExp, ports: number, slowest: number, fastest: number][] = [
  [/xhci$/, 4, LOW, SUPER],
  [/ehci1$/, 6, LOW, HIGH],
  [/ehci$/, 6, HIGH, HIGH],
  [/uhci$/, 2, LOW, FULL],
  [/ohci$/, 3, LOW, FULL],
];
const HUB_PORTS = 8;
export const ADD_USB =
  "give the domain <controller type='usb' model='qemu-xhci' ports='15'/> with virsh edit, and restart it";
export const ADD_SLOT =
  "add <controller type='pci' model='pcie-root-port'/> for each device with virsh edit, and restart it";

export function probe(context: ProbeContext, devices: XmlElement[]): Finding[] {
  return [
    ...(context.mayGetUsb ? usbPortsFindings(context, usbPortsOf(devices), ADD_USB) : []),
    ...(context.needsPciSlots ? [pciSlotsFinding(context, freeSlots(devices), ADD_SLOT)] : []),
  ];
}

/** A port's `bus` is the index of its controller, and its `holder` an alias. */
export function usbPortsOf(devices: XmlElement[]): UsbPort[] {
  const plugged = devices.flatMap((device) => {
    const { type, bus = "0", port } = childOf(device, "address")?.attributes ?? {};
    const alias = childOf(device, "alias")?.attributes.name ?? "";
    return type === "usb" ? { bus, port, alias, isHub: device.name === "hub" } : [];
  });
  const numbered = (bus: string, prefix: string, length: number, slowest: number, fastest: number): UsbPort[] =>
    Array.from({ length }, (_, index) => {
      const name = `${prefix}${index + 1}`;
      const holder = plugged.find((one) => one.bus === bus && one.port === name)?.alias ?? null;
      return { bus, name, slowest, fastest, holder };
    });
  const rootPorts = attributesOf(devices, "controller", "usb").flatMap(({ model = "", index = "0", ports }) => {
    const known = CONTROLLERS.find(([pattern]) => pattern.test(model));
    return known ? numbered(index, "", Number(ports ?? known[1]), known[2], known[3]) : [];
  });
  const hubs = plugged.filter(({ isHub, port }) => isHub && port);
  return [...rootPorts, ...hubs.flatMap(({ bus, port }) => numbered(bus, `${port}.`, HUB_PORTS, LOW, FULL))];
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
