// Devices described in a file, in the API's terms, in place of this machine's.
import { basename } from "node:path";
import { parseDocument } from "../../config/document.ts";
import { readAddress } from "../../config/schema/spelling.ts";
import type { Tree } from "../../config/tree.ts";
import { portsOf } from "../../devices/usb/topology.ts";
import {
  type BlockDevice,
  DEVICE_KINDS,
  type Device,
  type DeviceKind,
  type EvdevDevice,
  type PciDevice,
  type UsbDevice,
  type UsbInterface,
} from "../../model/device.ts";
import { DeviceRecord } from "./device-record.ts";

export interface Machine {
  devices: Device[];
  protection(device: Device): string | null;
}

const READERS: Record<DeviceKind, (record: DeviceRecord) => Device> = {
  usb: readUsb,
  pci: readPci,
  evdev: readEvdev,
  block: readBlock,
};

/** Takes a list of devices, one device, or an API reply or event that holds them. */
export async function parseDeviceList(text: string, fileName: string): Promise<Machine> {
  const { root, problems } = await parseDocument(text, fileName);
  const protections = new Map<Device, string | null>();
  for (const item of itemsOf(root)) {
    const record = item.kind === "map" ? new DeviceRecord(item, problems) : null;
    const kind = record && kindOf(record);
    if (kind) protections.set(READERS[kind](record), record.text("protected"));
    else problems.error(item.offset, 'this is not a device: it needs "vid" and "pid", "address", or "device_node"');
  }
  if (problems.failed) throw problems.failure();
  return { devices: [...protections.keys()], protection: (device) => protections.get(device) ?? null };
}

function itemsOf(root: Tree): Tree[] {
  if (root.kind === "list") return root.items;
  const held = root.kind === "map" ? root.entries.filter(({ key }) => /(?:^|_)devices?$/.test(key)) : [];
  const nested = held.filter(({ value }) => value.kind !== "leaf");
  return nested.length > 0 ? nested.flatMap(({ value }) => (value.kind === "list" ? value.items : [value])) : [root];
}

function kindOf(record: DeviceRecord): DeviceKind | null {
  const stated = record.parsed("kind", `one of ${DEVICE_KINDS.join(", ")}`, (text) =>
    DEVICE_KINDS.find((kind) => kind === text.toLowerCase()),
  );
  if (stated) return stated;
  const node = record.text("device_node") ?? "";
  if (record.has("address")) return "pci";
  if (record.has("vid") || record.has("pid") || node.startsWith("/dev/bus/usb/")) return "usb";
  if (record.has("path_tag") || node.startsWith("/dev/input/")) return "evdev";
  return record.has("partition") || node.startsWith("/dev/") ? "block" : null;
}

function common(
  kind: DeviceKind,
  sysName: string,
  words: (string | null)[],
): Pick<Device, "id" | "unit" | "identity" | "socket" | "label" | "sysPath" | "sysName"> {
  const id = `${kind}-${sysName}`;
  return { id, unit: id, identity: id, socket: null, label: words.filter(Boolean).join(" "), sysPath: "", sysName };
}

function readInterfaces(text: string): UsbInterface[] | undefined {
  if (!/^:*(?:[\da-f]{6}(?::+|$))*$/i.test(text)) return undefined;
  return (text.match(/\w{6}/g) ?? []).map((triple) => {
    const [code = 0, subclass = 0, protocol = 0] = Buffer.from(triple, "hex");
    return { class: code, subclass, protocol };
  });
}

function readUsb(record: DeviceRecord): UsbDevice {
  const [vendorId, productId] = [record.id("vid"), record.id("pid")];
  const [vendorName, productName] = [record.text("vendor_name"), record.text("product_name")];
  const [bus, port] = [record.count("busnum"), record.count("portnum")];
  const sysName =
    record.shaped("sys_name", 'a sysfs name such as "1-2.4"', /^(?:\d+-\d+(?:\.\d+)*|usb\d+)$/) ??
    (bus && port ? `${bus}-${port}` : "");
  const allInterfaces = readInterfaces(
    record
      .texts("all_interfaces")
      .map((code) => code.replaceAll(":", ""))
      .join(":"),
  );
  return {
    kind: "usb",
    ...common("usb", sysName, [`${vendorId}:${productId}`, vendorName, productName, sysName && `at ${sysName}`]),
    socket: record.text("socket"),
    node: record.text("device_node") ?? "",
    bus: bus ?? (Number.parseInt(sysName, 10) || 0),
    devnum: record.count("devnum") ?? 0,
    ports: sysName.includes("-") ? portsOf(sysName) : port === null ? [] : [port],
    vendorId,
    productId,
    vendorName,
    productName,
    manufacturer: record.text("manufacturer"),
    product: record.text("product"),
    serial: record.text("serial"),
    deviceClass: record.code("device_class"),
    deviceSubclass: record.code("device_subclass"),
    deviceProtocol: record.code("device_protocol"),
    interfaces: record.parsed("interfaces", 'like ":030101:080650:"', readInterfaces) ?? [],
    malformed: record.flag("malformed") ?? false,
    removable:
      record.parsed("removable", "fixed, removable or unknown", (text) =>
        (["fixed", "removable", "unknown"] as const).find((value) => value === text.toLowerCase()),
      ) ?? "unknown",
    speed: 0,
    driverPaths: record.texts("driver_paths"),
    ...(allInterfaces?.length && { allInterfaces }),
    fingerprint: {
      hash: record.text("hash") ?? undefined,
      parentHash: record.text("parent_hash") ?? undefined,
      connectType: record.text("connect_type") ?? undefined,
      name: record.texts("exact_name")[0] ?? record.text("product") ?? "",
      serial: record.texts("exact_serial")[0] ?? record.text("serial") ?? "",
    },
  };
}

function readPci(record: DeviceRecord): PciDevice {
  const address =
    record.shaped(
      "address",
      'a PCI address such as "0000:00:14.3"',
      /^[\da-f]+:[\da-f]{2}:[\da-f]{2}\.\d$/,
      readAddress,
    ) ?? record.missing("address");
  const [vendorId, deviceId] = [record.id("vid"), record.id("did")];
  const [vendorName, deviceName] = [record.text("vendor_name"), record.text("device_name")];
  const [deviceClass, deviceSubclass] = [record.code("pci_class"), record.code("pci_subclass")];
  const iommuGroup = record.count("iommu_group");
  return {
    kind: "pci",
    ...common("pci", address, [`${vendorId}:${deviceId}`, vendorName, deviceName, `at ${address}`]),
    unit: `iommu-${iommuGroup ?? address}`,
    address,
    vendorId,
    deviceId,
    subsystemVendorId: record.text("pci_subsystem_vendor_id"),
    subsystemId: record.text("pci_subsystem_id"),
    vendorName,
    deviceName,
    deviceClass,
    deviceSubclass,
    deviceProgIf: record.code("pci_prog_if"),
    bridge: record.flag("bridge") ?? (deviceClass === 6 && deviceSubclass === 4),
    driver: record.text("driver"),
    iommuGroup,
  };
}

function readEvdev(record: DeviceRecord): EvdevDevice {
  const node = record.text("device_node") ?? record.missing("device_node");
  const name = record.text("name") ?? "";
  return {
    kind: "evdev",
    ...common("evdev", basename(node), [name, `at ${node}`]),
    node,
    name,
    pathTag: record.text("path_tag"),
    properties: record.record("properties")?.asTyped() ?? {},
  };
}

function readBlock(record: DeviceRecord): BlockDevice {
  const node = record.text("device_node") ?? record.missing("device_node");
  const parent = record.record("usb_parent");
  return {
    kind: "block",
    ...common("block", basename(node), [node, record.text("name")]),
    node,
    partition: record.count("partition") || null,
    fsLabel: record.text("label"),
    fsUuid: record.text("uuid"),
    sizeBytes: record.count("size_bytes") ?? 0,
    readOnly: false,
    usbParent: parent && readUsb(parent),
  };
}
