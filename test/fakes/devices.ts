// Made-up device facts. Each call is a new plug, with an id of its own.
let plugs = 0;

const idFor = (kind, sysName) => `${kind}-${sysName.replace(/[.:]/g, "_")}-${++plugs}`;

/** From udev's spelling: ":030101:080650:". */
export function interfaces(text) {
  return (text.match(/[0-9a-f]{6}/g) ?? []).map((triple) => {
    const [code, subclass, protocol] = Buffer.from(triple, "hex");
    return { class: code, subclass, protocol };
  });
}

export function usbDevice({ sysName = "1-1", vendorId = "046d", productId = "c31c", serial = null, ...rest } = {}) {
  const [bus, chain] = sysName.split("-");
  const id = idFor("usb", sysName);
  const devnum = (plugs % 126) + 2;
  return {
    kind: "usb",
    id,
    unit: `usb-${sysName}`,
    identity: `usb-${vendorId}:${productId}:${serial ?? "None"}`,
    socket: `pci-0000:00:14.0/${chain}`,
    label: `${vendorId}:${productId} at ${sysName}`,
    sysPath: `/sys/devices/pci0000:00/0000:00:14.0/usb${bus}/${sysName}`,
    sysName,
    node: `/dev/bus/usb/${bus.padStart(3, "0")}/${String(devnum).padStart(3, "0")}`,
    bus: Number(bus),
    devnum,
    ports: chain.split(".").map(Number),
    vendorId,
    productId,
    vendorName: "Logitech, Inc.",
    productName: "Keyboard K120",
    manufacturer: "vendorName" in rest ? rest.vendorName : "Logitech, Inc.",
    product: "productName" in rest ? rest.productName : "Keyboard K120",
    serial,
    deviceClass: 0,
    deviceSubclass: 0,
    deviceProtocol: 0,
    interfaces: interfaces(":030101:"),
    malformed: false,
    removable: "removable",
    speed: 12,
    driverPaths: [],
    ...rest,
  };
}

export function pciDevice({ address = "0000:01:00.0", iommuGroup = 1, ...rest } = {}) {
  return {
    kind: "pci",
    id: idFor("pci", address),
    unit: `iommu-${iommuGroup}`,
    identity: `pci-${address}`,
    socket: null,
    label: `PCI ${address}`,
    sysPath: `/sys/devices/pci0000:00/${address}`,
    sysName: address,
    address,
    vendorId: "8086",
    deviceId: "100e",
    subsystemVendorId: "1af4",
    subsystemId: "1100",
    vendorName: "Intel Corporation",
    deviceName: "82540EM Gigabit Ethernet Controller",
    deviceClass: 2,
    deviceSubclass: 0,
    deviceProgIf: 0,
    bridge: false,
    driver: "e1000",
    iommuGroup,
    ...rest,
  };
}

export function evdevDevice({ sysName = "event1", name = "AT Translated Set 2 keyboard", ...rest } = {}) {
  return {
    kind: "evdev",
    id: idFor("evdev", sysName),
    unit: `evdev-${sysName}`,
    identity: `evdev-${name}`,
    socket: "platform-i8042-serio-0",
    label: `${name} at ${sysName}`,
    sysPath: `/sys/devices/platform/i8042/serio0/input/input0/${sysName}`,
    sysName,
    node: `/dev/input/${sysName}`,
    name,
    pathTag: "platform-i8042-serio-0",
    properties: { ID_INPUT: "1", ID_INPUT_KEYBOARD: "1" },
    ...rest,
  };
}

export function blockDevice({ disk = "sdb", partition = null, usbParent = null, ...rest } = {}) {
  const sysName = `${disk}${partition ?? ""}`;
  const diskPath = `${usbParent?.sysPath ?? "/sys/devices/pci0000:00/0000:00:17.0"}/block/${disk}`;
  return {
    kind: "block",
    id: idFor("block", sysName),
    unit: `block-${disk}`,
    identity: `block-${usbParent?.identity ?? disk}:${partition ?? "disk"}`,
    socket: usbParent?.socket ?? null,
    label: `/dev/${sysName}`,
    sysPath: partition === null ? diskPath : `${diskPath}/${sysName}`,
    sysName,
    node: `/dev/${sysName}`,
    partition,
    fsLabel: null,
    fsUuid: null,
    sizeBytes: 1 << 30,
    readOnly: false,
    usbParent,
    ...rest,
  };
}
