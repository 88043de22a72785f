import { parseXml, XmlElement } from "@rgrove/parse-xml";
import { hex } from "../../../common/text.ts";
import type { DeviceKind } from "../../../model/device.ts";

/** A host device in a domain. */
export interface Entry {
  alias: string;
  kind: DeviceKind;
  /** BUS:DEVICE for USB, the address for PCI, else a path. Null when libvirt found no such device. */
  source: string | null;
  writable?: boolean;
  /** QEMU reads it with input-linux. */
  inputLinux?: boolean;
}

export interface LiveDomain {
  /** Differs after every start and restore. */
  id: string;
  name: string;
  uuid: string;
  /** Its QEMU may have yet to open its devices. */
  isStarting: boolean;
  /** The children of its `<devices>`. */
  devices: XmlElement[];
  entries: Entry[];
  /** The names of all its disks, such as `vda`. */
  diskTargets: string[];
  cid: number | undefined;
}

/** Null for the definition of a domain that does not run. */
export function parseDomain(xml: string, isStarting = false): LiveDomain | null {
  const domain = parseXml(xml).root;
  if (!domain || Number(domain.attributes.id ?? -1) < 0) return null;
  const parent = childOf(domain, "devices");
  const devices = elementsOf(parent);
  return {
    id: domain.attributes.id ?? "",
    name: childOf(domain, "name")?.text ?? "",
    uuid: childOf(domain, "uuid")?.text ?? "",
    isStarting,
    devices,
    cid: Number(childOf(childOf(parent, "vsock"), "cid")?.attributes.address) || undefined,
    entries: devices.flatMap((element) => {
      const alias = childOf(element, "alias")?.attributes.name;
      const origin = originOf(element);
      return alias && origin ? [{ alias, ...origin }] : [];
    }),
    diskTargets: devices
      .filter(({ name }) => name === "disk")
      .flatMap((disk) => childOf(disk, "target")?.attributes.dev ?? []),
  };
}

/** The addresses of the host's PCI cards that a definition names. */
export function cardsIn(xml: string): string[] {
  const origins = elementsOf(childOf(parseXml(xml).root, "devices")).map(originOf);
  return origins.flatMap((origin) => (origin?.kind === "pci" && origin.source) || []);
}

function originOf(element: XmlElement): Omit<Entry, "alias"> | null {
  const sourceElement = childOf(element, "source");
  const source = sourceElement?.attributes ?? {};
  const address = childOf(sourceElement, "address")?.attributes;
  switch (`${element.name} ${element.attributes.type}`) {
    case "hostdev usb": {
      const found = address && source.missing !== "yes";
      return { kind: "usb", source: found ? `${Number(address.bus)}:${Number(address.device)}` : null };
    }
    case "hostdev pci":
    case "interface hostdev":
      return address ? { kind: "pci", source: pciAddress(address) } : null;
    case "input passthrough":
      return { kind: "evdev", source: source.evdev ?? null };
    case "input evdev":
      return { kind: "evdev", source: source.dev ?? null, inputLinux: true };
    case "disk block":
    case "disk file":
      return { kind: "block", source: source.dev ?? source.file ?? null, writable: !childOf(element, "readonly") };
    default:
      return null;
  }
}

function pciAddress(address: Readonly<Record<string, string>>): string {
  const part = (name: string, digits: number): string => hex(Number(address[name] ?? 0), digits);
  return `${part("domain", 4)}:${part("bus", 2)}:${part("slot", 2)}.${part("function", 1)}`;
}

export function elementsOf(parent: XmlElement | null | undefined): XmlElement[] {
  return parent?.children.filter((node) => node instanceof XmlElement) ?? [];
}

export function childOf(parent: XmlElement | null | undefined, name: string): XmlElement | undefined {
  return elementsOf(parent).find((element) => element.name === name);
}
