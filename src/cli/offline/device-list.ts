// Devices described in a file, in place of this machine's.
import { basename } from "node:path";
import schema from "../../../schemas/devices.schema.json" with { type: "json" };
import { parseDocument } from "../../config/parse/document.ts";
import { itemsOf, type Tree } from "../../config/parse/nodes.ts";
import { checkKeys } from "../../config/schema/keys.ts";
import { normalize } from "../../config/schema/normalize.ts";
import { Places } from "../../config/schema/places.ts";
import { dropRefused } from "../../config/schema/validate.ts";
import { portsOf } from "../../devices/usb/topology.ts";
import type {
  BlockDevice,
  Device,
  DeviceKind,
  EvdevDevice,
  PciDevice,
  UsbDevice,
  UsbInterface,
} from "../../model/device.ts";
import type { ListedDevice } from "./schema.ts";
import { validateDevices } from "./validators.generated.js";

/** Each device is compared with the others, to find its IOMMU group. */
const MAX_DEVICES = 5000;

const KINDS: Record<DeviceKind, { needs: (keyof ListedDevice)[]; read(listed: ListedDevice): Device }> = {
  usb: { needs: ["vid", "pid"], read: readUsb },
  pci: { needs: ["address", "vid", "did"], read: readPci },
  evdev: { needs: ["device_node"], read: readEvdev },
  block: { needs: ["device_node"], read: readBlock },
};

interface DeviceList {
  devices: Device[];
  protection(device: Device): string | null;
}

/** Takes a list of devices, or an API reply or event that holds them. */
export async function parseDeviceList(text: string, fileName: string): Promise<DeviceList> {
  const { root, problems, json } = await parseDocument(text, fileName);
  const places = new Places(problems, json);
  const list = listIn(root);
  if (itemsOf(list).length > MAX_DEVICES) problems.error(0, `it has more than the limit of ${MAX_DEVICES} devices`);
  checkKeys(list, schema, "devices", places);
  const listed = dropRefused(normalize(list, schema, "devices", places), validateDevices, schema, places);
  const protections = new Map<Device, string | undefined>();
  const read = (item: ListedDevice, kind: DeviceKind): Device => {
    // A value that was refused has its own error.
    const missing = KINDS[kind].needs.filter((key) => itemsOf(places.source(item, key)).length === 0);
    for (const key of missing) places.error(item, null, `this ${kind} device needs "${key}"`);
    return KINDS[kind].read(item);
  };
  listed.forEach((item) => {
    if (item.usb_parent) read(item.usb_parent, "usb");
    protections.set(read(item, kindOf(item)), item.protected);
  });
  if (problems.failed) throw problems.failure();
  const devices = [...protections.keys()];
  linkPartitions(devices.filter((device) => device.kind === "block"));
  return { devices, protection: (device) => protections.get(device) ?? null };
}

function listIn(root: Tree): Tree {
  const held = root.kind === "map" ? root.entries.filter(({ key }) => /(?:^|_)devices?$/.test(key)) : [];
  return held.length > 0
    ? { kind: "list", offset: root.offset, items: held.flatMap(({ value }) => itemsOf(value)) }
    : root;
}

function kindOf({ kind, address, vid, pid, path_tag, device_node: node }: ListedDevice): DeviceKind {
  if (kind) return kind;
  if (address) return "pci";
  if (vid || pid || !node || node.startsWith("/dev/bus/usb/")) return "usb";
  return path_tag || node.startsWith("/dev/input/") ? "evdev" : "block";
}

/** A rule that denies a partition denies its disk too. */
function linkPartitions(volumes: BlockDevice[]): void {
  const disks = new Map(volumes.filter(({ partition }) => partition === null).map((disk) => [disk.node, disk]));
  for (const volume of volumes.filter(({ partition }) => partition !== null)) {
    const disk = disks.get(volume.node.replace(/(?:(?<=\d)p)?\d+$/, ""));
    disk?.partitions?.push(volume);
  }
}

function common(
  kind: DeviceKind,
  sysName: string,
  words: (string | undefined)[],
): Pick<Device, "id" | "unit" | "identity" | "socket" | "label" | "sysPath" | "sysName"> {
  const id = `${kind}-${sysName}`;
  return { id, unit: id, identity: id, socket: null, label: words.filter(Boolean).join(" "), sysPath: "", sysName };
}

function readInterfaces(codes: string): UsbInterface[] {
  return (codes.replaceAll(":", "").match(/\w{6}/g) ?? []).map((triple) => {
    const [code = 0, subclass = 0, protocol = 0] = Buffer.from(triple, "hex");
    return { class: code, subclass, protocol };
  });
}

function readUsb(listed: ListedDevice): UsbDevice {
  const { vid = "", pid = "", vendor_name, product_name, busnum, portnum, all_interfaces } = listed;
  const sysName = listed.sys_name ?? (busnum && portnum ? `${busnum}-${portnum}` : "");
  return {
    kind: "usb",
    ...common("usb", sysName, [`${vid}:${pid}`, vendor_name, product_name, sysName && `at ${sysName}`]),
    socket: listed.socket ?? null,
    node: listed.device_node ?? "",
    bus: busnum ?? (Number.parseInt(sysName, 10) || 0),
    devnum: listed.devnum ?? 0,
    ports: sysName.includes("-") ? portsOf(sysName) : portnum === undefined ? [] : [portnum],
    vendorId: vid,
    productId: pid,
    vendorName: vendor_name ?? null,
    productName: product_name ?? null,
    manufacturer: listed.manufacturer ?? null,
    product: listed.product ?? null,
    serial: listed.serial ?? null,
    deviceClass: listed.device_class ?? 0,
    deviceSubclass: listed.device_subclass ?? 0,
    deviceProtocol: listed.device_protocol ?? 0,
    interfaces: readInterfaces(listed.interfaces ?? ""),
    ...(all_interfaces?.length && { allInterfaces: readInterfaces(all_interfaces.join("")) }),
    malformed: listed.malformed ?? false,
    removable: listed.removable ?? "unknown",
    speed: 0,
    driverPaths: listed.driver_paths ?? [],
    fingerprint: {
      hash: listed.hash,
      parentHash: listed.parent_hash,
      connectType: listed.connect_type,
      name: listed.exact_name ?? listed.product ?? "",
      serial: listed.exact_serial ?? listed.serial ?? "",
    },
  };
}

function readPci(listed: ListedDevice): PciDevice {
  const { address = "", vid = "", did = "", vendor_name, device_name, pci_class = 0, pci_subclass = 0 } = listed;
  return {
    kind: "pci",
    ...common("pci", address, [`${vid}:${did}`, vendor_name, device_name, `at ${address}`]),
    unit: `iommu-${listed.iommu_group ?? address}`,
    address,
    vendorId: vid,
    deviceId: did,
    subsystemVendorId: listed.pci_subsystem_vendor_id ?? null,
    subsystemId: listed.pci_subsystem_id ?? null,
    vendorName: vendor_name ?? null,
    deviceName: device_name ?? null,
    deviceClass: pci_class,
    deviceSubclass: pci_subclass,
    deviceProgIf: listed.pci_prog_if ?? 0,
    bridge: listed.bridge ?? (pci_class === 6 && pci_subclass === 4),
    driver: listed.driver ?? null,
    iommuGroup: listed.iommu_group ?? null,
  };
}

function readEvdev({ device_node: node = "", name = "", path_tag, properties = {} }: ListedDevice): EvdevDevice {
  const base = common("evdev", basename(node), [name, `at ${node}`]);
  return { kind: "evdev", ...base, node, name, pathTag: path_tag ?? null, properties };
}

function readBlock({ device_node: node = "", usb_parent, ...listed }: ListedDevice): BlockDevice {
  return {
    kind: "block",
    ...common("block", basename(node), [node, listed.name]),
    node,
    links: listed.links?.join(" "),
    partition: listed.partition || null,
    partitions: [],
    fsLabel: listed.label ?? null,
    fsUuid: listed.uuid ?? null,
    sizeBytes: listed.size_bytes ?? 0,
    readOnly: false,
    usbParent: usb_parent ? readUsb(usb_parent) : null,
  };
}
