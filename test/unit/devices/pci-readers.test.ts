import { rmSync } from "node:fs";
import { basename, join } from "node:path";
import { afterAll, describe, expect, test } from "vitest";
import { evdevReader } from "../../../src/devices/evdev/reader.ts";
import { pciReader } from "../../../src/devices/pci/reader.ts";
import { FakePciBus, put } from "../../fakes/pci-bus.ts";

const bus = new FakePciBus();
afterAll(() => bus.close());

describe("PCI", () => {
  test("a card has its ids, names, class and group", () => {
    const card = bus.plug("10000:e1:00.0", {
      driver: "xhci_hcd",
      group: 0,
      attributes: { class: "0x0c0330", subsystem_vendor: "0x17aa", subsystem_device: "0x00e3" },
      properties: { ID_VENDOR_FROM_DATABASE: "Intel Corporation", ID_MODEL_FROM_DATABASE: "Controller" },
    });
    expect(card).toMatchObject({
      id: expect.stringMatching(/^pci-10000_e1_00_0-\d+$/),
      unit: "iommu-0",
      identity: "pci-10000:e1:00.0",
      label: "8086:100e Intel Corporation Controller at 10000:e1:00.0",
      subsystemVendorId: "17aa",
      subsystemId: "00e3",
      deviceClass: 0x0c,
      deviceSubclass: 3,
      deviceProgIf: 0x30,
      driver: "xhci_hcd",
      iommuGroup: 0,
    });
  });

  test("a group is read together, and only a bridge's header makes a bridge", () => {
    const isa = bus.plug("0000:00:1f.0", { group: 3, attributes: { class: "0x060100" } });
    const port = bus.plug("0000:00:1c.0", { group: 3, attributes: { class: "0x060400", secondary_bus_number: 2 } });
    put(join(bus.sys, "kernel/iommu_groups/3/devices/INT3446:00"));
    expect([isa.bridge, port.bridge]).toEqual([false, true]);
    expect(pciReader.companions(isa)).toEqual([port.sysPath]);
  });

  test("without an IOMMU each card stands alone", () => {
    const card = bus.plug("0000:05:00.0", { group: null, driver: null });
    expect(card).toMatchObject({ unit: "pci-0000:05:00.0", iommuGroup: null, driver: null, vendorName: null });
    expect(pciReader.companions(card)).toEqual([]);
  });

  test("half the facts give no card", () => {
    const { sysPath, sysName } = bus.plug("0000:06:00.0");
    rmSync(join(sysPath, "class"));
    expect(() => pciReader.read({ sysPath, sysName, properties: {} })).toThrow("class");
  });
});

describe("input", () => {
  function read(path, properties, attributes = {}, config = null) {
    const sysPath = join(bus.sys, path);
    put(join(sysPath, "dev"));
    for (const [name, value] of Object.entries({ name: "Lid Switch", uniq: "", phys: "", ...attributes })) {
      put(join(sysPath, "..", name), `${value}\n`);
    }
    return evdevReader.read({ sysPath, sysName: basename(path), properties }, { config });
  }

  test("only event nodes that udev calls input, and that are not on USB, count", () => {
    expect(read("input1/event1", { ID_INPUT: "1" })).toMatchObject({ name: "Lid Switch", node: "/dev/input/event1" });
    const names = ["input1", "input1/mouse0", "input1/event1"];
    expect(names.filter((name) => evdevReader.accepts(`/sys/${name}`))).toEqual(["input1/event1"]);
    expect(read("input1/event1", {})).toBeNull();
    expect(read("input1/event1", { ID_INPUT: "1", ID_BUS: "usb" })).toBeNull();
  });

  test("a node on USB counts once a rule has includeUsb", () => {
    const config = { policy: { usesUsbInput: true } };
    expect(read("input1/event1", { ID_INPUT: "1", ID_BUS: "usb" }, {}, config)).toMatchObject({ kind: "evdev" });
  });

  test("without an evdev rule, udev is not asked about the nodes of USB keyboards and mice", () => {
    const port = "/sys/devices/pci0000:00/0000:00:14.0/usb1/1-2/1-2.4/1-2.4:1.0";
    const wired = `${port}/0003:046D:C31C.0001/input/input5/event5`;
    const wireless = `${port}/bluetooth/hci0/hci0:256/0005:046D:B342.0002/input/input6/event6`;
    const ignored = (config) => [wired, wireless].filter((path) => evdevReader.ignores(path, { config }));
    expect(ignored({ policy: { usesInput: false } })).toEqual([wired]);
    expect(ignored({ policy: { usesInput: true } })).toEqual([]);
    expect(ignored(null)).toEqual([]);
  });

  test("the identity outlives the event number, and the socket tells twins apart", () => {
    const first = read("input2/event2", { ID_INPUT: "1", ID_PATH_TAG: "acpi-PNP0C0D_00" });
    const twin = read("input9/event9", { ID_INPUT: "1" }, { phys: "LNXLID/button/input0" });
    expect(twin.identity).toBe(first.identity);
    expect([first.socket, twin.socket]).toEqual(["acpi-PNP0C0D_00", "LNXLID/button/input0"]);
    expect(read("input3/event3", { ID_INPUT: "1" }, { uniq: "aa:bb" }).identity).toBe("evdev-Lid Switch:aa:bb");
  });

  test("an event and a scan give the same facts", () => {
    const scanned = read("input4/event4", { ID_INPUT: "1" });
    expect(read("input4/event4", { ID_INPUT: "1", ACTION: "change", SEQNUM: "7" })).toEqual(scanned);
  });
});
