// What a request names. The error for an unknown name lists the known ones, as far as the client may see them.
import type { DeviceView } from "../../broker/control.ts";
import { Failure, type FailureCode } from "../../common/failure.ts";
import { listNames, noVmNamed } from "../../common/text.ts";
import type { Config } from "../../config/config.ts";
import type { VmConfig } from "../../model/config.ts";
import { DEVICE_KINDS, type Device, type DeviceKind, serialOf } from "../../model/device.ts";
import { KINDS } from "../../model/kinds.ts";
import { asUdevName } from "../../model/udev-text.ts";
import { isHub } from "../../model/usb-classes.ts";
import type { Fields } from "../protocol/schema.ts";
import { deviceStatus, idsOf, ruleOf } from "../protocol/wire.ts";
import { type Call, visibleDevices } from "./call.ts";

/** Every way in which a request can name devices. */
export type Naming = Fields<"usb_detach"> & Fields<"pci_detach">;

const HOW_TO_NAME: Record<DeviceKind, string> = {
  usb: '"device", "device_node", "bus" and "port", or "vid" and "pid"',
  pci: '"device", "address", or "vid" and "did"',
  evdev: '"device" or "device_node"',
  block: '"device" or "device_node"',
};

/** A device must not get another's name by giving it as its serial number. */
const SYSTEM_NAMES = [
  /^(\d{1,2}-\d{1,2}(\.\d{1,2})*|[\da-f]{4}:[\da-f]{4})$/i,
  /^((sd|vd)[a-z]{1,2}\d{0,3}|(sr|event|nvme\d+n|mmcblk)\d+(p\d+)?)$/,
  // A node, a socket or an id.
  /^(\/dev\/|(pci|platform|usb|evdev|block)-)/,
];

type TagOf = (view: DeviceView) => string | undefined;

const ruleTag: TagOf = (view) => ruleOf(view)?.tag;

/** All devices with a tag, of which there may be none, or else exactly one. Precedence is the Python tool's. */
export function select(call: Call, kind: DeviceKind, naming: Naming, tagOf: TagOf = ruleTag): DeviceView[] {
  const ofKind = visibleDevices(call).filter((view) => view.device.kind === kind);
  const only = (description: string, matches: (device: Device) => boolean): DeviceView[] => {
    const found = ofKind.filter((view) => matches(view.device));
    const subject = `${KINDS[kind].inReplies} device ${description}`;
    if (found.length === 0) throw notFound(subject, listable(call, ofKind));
    if (found.length > 1) throw ambiguous(subject, found, ofKind);
    return found;
  };
  const name = naming.device || naming.device_node || naming.address;
  const [bus, port, product] = [Number(naming.bus), Number(naming.port), naming.pid || naming.did];

  if (name) return only(name, (device) => isCalled(device, name));
  if (bus && port) return only(`with bus ${bus} and port ${port}`, (device) => isAtRootPort(device, bus, port));
  if (naming.tag) {
    requireTag(call, naming.tag, kind);
    return onePerGroup(ofKind.filter((view) => tagOf(view) === naming.tag));
  }
  if (naming.vid && product) {
    const ids = [naming.vid, product].map((id) => id.toLowerCase().replace("0x", "").padStart(4, "0")).join(":");
    return only(ids, (device) => idsOf(device) === ids);
  }
  throw new Failure("bad_request", `no device is named: give ${HOW_TO_NAME[kind]}`);
}

/** A PCI device takes its IOMMU group along, and a second request for that group would overtake the first. */
export function onePerGroup(views: DeviceView[]): DeviceView[] {
  const groupOf = ({ device }: DeviceView): string => (device.kind === "pci" ? device.unit : device.id);
  return views.filter((view) => view === views.find((other) => groupOf(other) === groupOf(view)));
}

/** The Python tool's order: PCI by selector and then address, the rest as udev lists them, folder by folder. */
export function inListOrder(a: DeviceView, b: DeviceView): number {
  const rank = ({ device, verdict }: DeviceView): number =>
    device.kind === "pci" && verdict.to === "vm" ? verdict.order : 0;
  const place = ({ device }: DeviceView): string =>
    device.kind === "pci" ? device.address : device.sysPath.replaceAll("/", "\0");
  return rank(a) - rank(b) || (place(a) < place(b) ? -1 : 1);
}

export function isCalled(device: Device, name: string): boolean {
  const lowerCase = name.toLowerCase();
  if (name === device.id || lowerCase === idsOf(device)) return true;
  // lspci leaves out domain 0.
  if (device.kind === "pci") return [lowerCase, `0000:${lowerCase}`].includes(device.address);
  const socket = isPartition(device) ? null : device.socket;
  return [device.sysName, device.node, socket].includes(name) || isExactName(device, name);
}

/** One of its links, or its serial number as udev or as lsusb spells it. */
export function isExactName(device: Device, name: string): boolean {
  if (device.kind === "pci") return false;
  const serial = isPartition(device) || SYSTEM_NAMES.some((form) => form.test(name)) ? null : serialOf(device);
  return linksOf(device).includes(name) || (serial !== null && [name, asUdevName(name)].includes(serial));
}

/** A serial number or a socket names the whole disk. */
function isPartition(device: Device): boolean {
  return device.kind === "block" && device.partition !== null;
}

/** The links that udev lists. A client's own path is never resolved, since it could lead the daemon anywhere. */
function linksOf(device: Exclude<Device, { kind: "pci" }>): string[] {
  return (device.kind === "evdev" ? device.properties.DEVLINKS : device.links)?.split(" ") ?? [];
}

/** A hub shares its root port with everything behind it, and is never what is meant. */
function isAtRootPort(device: Device, bus: number, port: number): boolean {
  return device.kind === "usb" && !isHub(device) && device.bus === bus && device.ports[0] === port;
}

/** Those that the client could also get from `status` or a list. */
function listable({ access: { permissions } }: Call, views: DeviceView[]): DeviceView[] {
  if (permissions.includes("status")) return views;
  return permissions.includes("list") ? views.filter(({ verdict }) => verdict.to === "vm") : [];
}

function notFound(description: string, present: DeviceView[]): Failure {
  const names = present.map(deviceStatus).map(({ sys_name, name }) => `${sys_name} (${name})`);
  const others = names.length > 0 ? `; there ${names.length > 1 ? "are" : "is"} ${listNames(names)}` : "";
  return new Failure("not_found", `${description} not found in the system${others}`);
}

function ambiguous(description: string, found: DeviceView[], all: DeviceView[]): Failure {
  const works = (name: string): boolean => all.filter(({ device }) => isCalled(device, name)).length === 1;
  const candidates = found.map(deviceStatus).map(({ id, sys_name, name, serial }) => ({ id, sys_name, name, serial }));
  const names = candidates
    .map(({ sys_name, name, serial }) => `${sys_name} (${name}${serial && works(serial) ? `, serial ${serial}` : ""})`)
    .join(", ");
  return new Failure("ambiguous", `${description} is ambiguous; name one of ${names}`, { candidates });
}

/** Without `kind`, a rule of any kind will do. */
export function requireTag({ config, access: { onlyVm } }: Call, tag: string, kind?: DeviceKind): void {
  const rules = (kind ? [kind] : DEVICE_KINDS).flatMap((one) => config().policy[one].entries.map(({ rule }) => rule));
  const tags = rules.flatMap((rule) =>
    rule.tag && (onlyVm === undefined || rule.vms.includes(onlyVm)) ? rule.tag : [],
  );
  if (tags.includes(tag)) return;
  const known = tags.length > 0 ? `the tags are ${listNames([...new Set(tags)])}` : "there are no tags";
  const where = kind ? ` in ${kind}Passthrough` : "";
  throw new Failure("not_found", `no rule${where} has the tag ${JSON.stringify(tag)}; ${known}`);
}

export function vmNamed({ vms }: Config, name: string, code: FailureCode = "unknown_vm"): VmConfig {
  const names = vms.map((vm) => vm.name);
  if (!names.includes(name)) throw new Failure(code, noVmNamed(name, names));
  return vms[names.indexOf(name)] as VmConfig;
}

/** Null stands for every VM, or for each device's own. */
export function requireVm({ config }: Call, vm: string | null, code: FailureCode = "not_found"): void {
  if (vm !== null) vmNamed(config(), vm, code);
}
