import { createHash } from "node:crypto";
import { chmodSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { parseConfig } from "../../../src/config/load.ts";
import { usbReader } from "../../../src/devices/usb/reader.ts";
import { descriptorBytes, fakeMachine, noConfig, recordOf } from "../../fakes/machine.ts";
import { memoryLog } from "../../fakes/memory.ts";

const read = (sysPath, properties, context = noConfig) => usbReader.read(recordOf(sysPath, properties), context);

test("describes an unauthorized device from its descriptors and udev's names", () => {
  const machine = fakeMachine();
  const sysPath = machine.plug(machine.plug(machine.rootHub(3), 1), 4, {
    descriptors: descriptorBytes({ vendor: 0x403, product: 0x6001, configurations: [["08:06:50"], ["03:01:01"]] }),
    ...{ authorized: 0, manufacturer: "Acme", product: "<b> Stick", serial: "A 1" },
  });
  expect(
    read(sysPath, {
      ID_VENDOR_FROM_DATABASE: "Acme, Ltd",
      ID_MODEL: "_b__Stick",
      ID_SERIAL_SHORT: "A_1",
      DEVLINKS: "/dev/b /dev/a",
    }),
  ).toEqual({
    ...{ kind: "usb", id: expect.stringMatching(/^usb-3-1_4-\d+$/), unit: "usb-3-1.4", sysPath, sysName: "3-1.4" },
    ...{ identity: "usb-0403:6001:A_1", socket: "pci-0000:00:14.0/1.4", label: "0403:6001 Acme <b> Stick at 3-1.4" },
    ...{ node: "/dev/bus/usb/003/003", bus: 3, devnum: 3, ports: [1, 4], vendorId: "0403", productId: "6001" },
    ...{ vendorName: "Acme, Ltd", productName: "_b__Stick", manufacturer: "Acme", product: "<b> Stick", serial: "A_1" },
    ...{ deviceClass: 0, deviceSubclass: 0, deviceProtocol: 0, malformed: false, removable: "removable", speed: 480 },
    interfaces: [
      { class: 8, subclass: 6, protocol: 0x50 },
      { class: 3, subclass: 1, protocol: 1 },
    ],
    driverPaths: [],
    links: "/dev/a /dev/b",
  });
});

test("reads the fingerprint only for a selector that needs it, and then keeps it", async () => {
  const machine = fakeMachine();
  const rootHub = descriptorBytes({ vendor: 0x1d6b, product: 2, configurations: [["09:00:00"]] });
  const descriptors = descriptorBytes({ configurations: [["03:01:01", "03:01:01"]] });
  const sysPath = machine.plug(machine.rootHub(1, { descriptors: rootHub }), 2, {
    descriptors,
    product: "Keys \t",
    serial: "a,b",
  });
  machine.write(join(sysPath, "port"), { connect_type: "not used" });
  const readFor = async (selector) => {
    const { config } = await parseConfig(
      JSON.stringify({ usbAuthorization: { enable: true, hostAllow: [selector] } }),
      "f",
    );
    return { result: read(sysPath, {}, { ...noConfig, config }) };
  };
  const { result: plain } = await readFor({ interfacesEquals: ["03:*:*"] });
  expect([plain.fingerprint, plain.interfaces.length, plain.allInterfaces.length]).toEqual([undefined, 1, 2]);

  const hashOf = (text, bytes) => createHash("sha256").update(text).update(bytes).digest("base64");
  const hashes = {
    hash: hashOf("Keys 046dc31ca,b", descriptors),
    parentHash: hashOf("1d6b0002", rootHub.fill(0, 12, 14)),
  };
  const { fingerprint } = await (await readFor({ connectType: "hotplug" })).result;
  expect(fingerprint).toEqual({ ...hashes, name: "Keys ", serial: "a,b", connectType: "not used" });
  expect((await readFor({ bus: 1 })).result.fingerprint).toEqual(fingerprint);
});

test.each([
  [null, "None"],
  ["  AB  12/x ", "AB_12_x"],
  ["a,b", "None"],
  ["na\u00efve", "None"],
  ["   ", "None"],
])("without udev, the serial number %j gives the identity that udev would", (serial, expected) => {
  const machine = fakeMachine();
  expect(read(machine.plug(machine.rootHub(1), 1, { serial })).identity).toBe(`usb-046d:c31c:${expected}`);
});

test("takes strings from udev's copy, since sysfs gives none while the device is being reset", () => {
  const machine = fakeMachine();
  const sysPath = machine.plug(machine.rootHub(1), 1, { manufacturer: "unread", product: "unread", serial: "unread" });
  const copies = { ID_VENDOR_ENC: "046d", ID_MODEL_ENC: "\\x3cb\\x3e\\x20Caf\u00e9", ID_SERIAL: "046d__b__Caf\u00e9" };
  expect(read(sysPath, copies)).toMatchObject({ manufacturer: null, product: "<b> Caf\u00e9", serial: null });
  expect(read(sysPath, { ...copies, ID_MODEL_ENC: "\\x20".repeat(63) }).product).toBe("unread");
});

test.each(["descriptors", "speed", "removable"])("gives no facts while %s is missing", (name) => {
  const machine = fakeMachine();
  expect(() => read(machine.plug(machine.rootHub(1), 1, { [name]: null }))).toThrow(name);
});

describe("a socket", () => {
  test("has one name for both its halves, behind a hub too, whatever the bus numbers", () => {
    const machine = fakeMachine();
    const [slow, fast] = [machine.rootHub(5), machine.rootHub(2)];
    machine.peers(slow, 7, fast, 3);
    const [slowHub, fastHub] = [machine.plug(slow, 7), machine.plug(fast, 3, { speed: 5000 })];
    machine.peers(slowHub, 2, fastHub, 2);
    const devices = [machine.plug(slowHub, 2), machine.plug(fastHub, 2, { speed: 10_000 }), machine.plug(slow, 3)];
    expect(devices.map((sysPath) => read(sysPath).socket)).toEqual([
      "pci-0000:00:14.0/7.2",
      "pci-0000:00:14.0/7.2",
      "pci-0000:00:14.0/3",
    ]);
  });

  test("keeps its name when its halves are on two controllers", () => {
    const machine = fakeMachine();
    const fast = machine.rootHub(2, { address: "0000:00:0d.0" });
    machine.peers(machine.rootHub(3), 6, fast, 1);
    expect(read(machine.plug(fast, 1, { speed: 5000 })).socket).toBe("pci-0000:00:14.0/6");
  });

  test("with only a USB 3 half is not taken for the USB 2 socket of that number", () => {
    const machine = fakeMachine();
    expect(read(machine.plug(machine.rootHub(2), 1, { speed: 5000 })).socket).toBe("pci-0000:00:14.0-usb3/1");
  });
});

describe("driver paths", () => {
  function setUp(usesDriverPath) {
    const machine = fakeMachine();
    const bin = machine.write(join(machine.roots.dev, "bin"), {
      modprobe: `#!/bin/sh\n[ "$*" = "-R usb:v046DpC31Cd0110dc00dsc00dp00icFFisc00ip1Ain01" ] && echo radio`,
      modinfo: `#!/bin/sh\necho "/lib/modules/wireless/$2.ko"`,
    });
    const general = { modprobe: join(bin, "modprobe"), modinfo: join(bin, "modinfo") };
    for (const program of Object.values(general)) chmodSync(program, 0o755);
    const context = { ...noConfig, config: { general, policy: { usesDriverPath } } };
    const hub = machine.rootHub(1);
    const plug = (port, triples) =>
      read(machine.plug(hub, port, { descriptors: descriptorBytes({ configurations: [triples] }) }), {}, context);
    return { plug, general };
  }

  test("come from the aliases of a vendor-specific device, and at once the second time", async () => {
    const { plug } = setUp(true);
    expect((await plug(1, ["00:00:00", "ff:00:1a"])).driverPaths).toEqual(["/lib/modules/wireless/radio.ko"]);
    expect(plug(2, ["00:00:00", "ff:00:1a"]).driverPaths).toEqual(["/lib/modules/wireless/radio.ko"]);
  });

  test("are not looked up for a device with a class, or when no selector needs them", () => {
    expect(setUp(true).plug(1, ["03:00:00", "ff:00:1a"]).driverPaths).toEqual([]);
    expect(setUp(false).plug(1, ["00:00:00", "ff:00:1a"]).driverPaths).toEqual([]);
  });

  describe("that cannot be looked up", () => {
    const [ours, others, driver] = [{ vendorId: "046d" }, { vendorId: "1234" }, { driverPath: ".*/net/" }];
    const rule = (allow, deny, more) => ({ targetVm: "a", allow: [allow], deny: deny ? [deny] : [], ...more });
    const guarded = (selector) => ({ usbAuthorization: { enable: true, hostDeny: [selector] } });

    async function plugUnder(rules) {
      const machine = fakeMachine();
      const general = { modprobe: join(machine.roots.dev, "missing") };
      const file = { ...rules, general, vms: [{ name: "a", type: "qemu", socket: "/run/a" }] };
      const { config } = await parseConfig(JSON.stringify(file), "config.json");
      const descriptors = descriptorBytes({ configurations: [["ff:00:00"]] });
      const log = memoryLog();
      return { log, device: await read(machine.plug(machine.rootHub(1), 1, { descriptors }), {}, { config, log }) };
    }

    test.each([
      ["an allow", { usbPassthrough: [rule(driver), rule(ours)] }],
      ["the deny of a rule for other devices", { usbPassthrough: [rule(others, driver), rule(ours)] }],
      ["a deny for other devices", { usbPassthrough: [rule(ours, { ...others, ...driver })] }],
      ["a hostDeny that a rule comes before", { usbPassthrough: [rule(ours)], ...guarded(driver) }],
    ])("leave the device to the other selectors when they serve %s", async (_, rules) => {
      const { device, log } = await plugUnder(rules);
      expect(device.driverPaths).toEqual([]);
      expect(String(log.lines)).toMatch(/No driverPath selector can match 046d:c31c at 1-1: .*not installed/);
    });

    test.each([
      ["its rule's deny", { usbPassthrough: [rule(ours, driver)] }],
      ["the deny of a rule that it may follow", { usbPassthrough: [rule(others, driver, { follow: 5 })] }],
      ["the deny of a block rule", { blockPassthrough: [rule(ours, driver)] }],
      ["hostDeny", guarded(driver)],
    ])("are not guessed when %s depends on them", async (_, rules) => {
      await expect(plugUnder(rules)).rejects.toThrow(/may deny it, but .*not installed/);
    });
  });
});
