import { beforeAll, describe, expect, test } from "vitest";
import { type Daemon, type PciDevice, type UsbDevice, useLab, type XenGuest } from "./harness/index.ts";
import { storeValues } from "./harness/vms/xen.ts";

const XENBUS_CONNECTED = "4";

const lab = useLab({ shared: true });
let guest: XenGuest;
let daemon: Daemon;
let config: object;

/** Everything takes longer in dom0. */
const poll = <T>(read: () => T, timeout = 120_000) => expect.poll(read, { timeout });

const usbList = async () => (await lab.run(["xl", "usb-list", guest.name])).match(/Bus \w+ Device \w+/g) ?? [];
const asListed = ({ busnum, devnum }) =>
  `Bus ${busnum.toString(16).padStart(3, "0")} Device ${devnum.toString(16).padStart(3, "0")}`;
/** Unlike `xl usb-list`, this shows the ports of unplugged devices too. */
const reservedPorts = () => storeValues(lab, "/local/domain/0/backend/qusb", "port/\\d+");
const diskValues = (key) => storeValues(lab, "/local/domain/0/backend/vbd", key);

beforeAll(async () => {
  config = {
    vms: [{ name: "work", type: "xen", domain: "guest" }],
    usbPassthrough: [{ targetVm: "work", allow: [{ serial: "wanted" }] }],
    blockPassthrough: [{ targetVm: "work", readOnly: true, allow: [{ serial: "disk" }] }],
    general: { api: { transports: ["unix"] } },
  };
  daemon = await lab.startDaemon({ config });
});

describe("a USB device", () => {
  let keyboard: UsbDevice;

  test("plugged before its domain is created shows in xl usb-list", async () => {
    keyboard = await lab.plugUsb("kbd", { serial: "wanted", port: 3 });
    guest = await lab.startXenGuest("guest", { paused: true, config: ['passthrough="enabled"'] });
    await poll(usbList).toEqual([asListed(keyboard)]);
  });

  test("leaves on request, and comes back on request", async () => {
    expect(await lab.api({ action: "usb_detach", device_node: keyboard.node })).toMatchObject({ result: "ok" });
    expect(await usbList()).toEqual([]);
    const reply = await lab.api({ action: "usb_attach", device_node: keyboard.node, vm: "work" });
    expect(reply).toMatchObject({ result: "ok" });
    expect(await usbList()).toEqual([asListed(keyboard)]);
  });

  test("gives up its port when it is unplugged, and returns in another socket", async () => {
    await keyboard.unplug();
    await poll(reservedPorts).toEqual([]);
    keyboard = await lab.plugUsb("kbd", { serial: "wanted", port: 4 });
    await poll(usbList).toEqual([asListed(keyboard)]);
  });

  test("does not pass its port on to a stranger that took its socket while the daemon was down", async () => {
    await daemon.kill9();
    await keyboard.unplug();
    const stranger = await lab.plugUsb("mouse", { serial: "other", port: 4 });
    expect(await usbList()).toEqual([asListed(stranger)]);
    daemon = await lab.startDaemon();
    await poll(reservedPorts).toEqual([]);
  });
});

test("a disk is attached by rule, read-only, and removed when it is unplugged", async () => {
  const stick = await lab.plugUsb("storage", { serial: "disk" });
  await poll(() => diskValues("hotplug-status")).toEqual(["connected"]);
  expect(await lab.run(["xl", "block-list", guest.name])).toMatch(/^51776 /m);
  expect(await diskValues("physical-device-path")).toEqual([await stick.blockNode()]);
  expect(await diskValues("mode")).toEqual(["r"]);
  const exclusiveOpen = `import os; os.open("${await stick.blockNode()}", os.O_EXCL)`;
  expect((await lab.exec(["python3", "-c", exclusiveOpen])).stderr).toContain("busy");

  await stick.unplug();
  await poll(() => lab.run(["xl", "block-list", guest.name])).not.toContain("51776");
});

describe("a card", () => {
  let card: PciDevice;
  const pciList = () => lab.run(["xl", "pci-list", guest.name]);
  const busValues = (key) => storeValues(lab, "/local/domain/0/backend/pci", key);
  const ask = (action) => lab.api({ action, address: card.address });

  test("goes to its domain through pciback, and leaves a guest that does not answer", async () => {
    card = await lab.plugNic();
    await daemon.reload({ ...config, pciPassthrough: [{ targetVm: "work", allow: [{ address: card.address }] }] });
    await poll(pciList).toContain(card.address);
    expect(await ask("pci_detach")).toMatchObject({ result: "ok" });
    expect(await pciList()).toBe("");
    expect(await card.driver()).toBe("pciback");
  });

  test("is taken up by a running guest, and returns to its driver on release", async () => {
    await lab.run(["xl", "unpause", guest.name]);
    expect(await ask("pci_attach")).toMatchObject({ result: "ok" });
    // The guest's end connects only after its driver's probe, which a detach would crash.
    await poll(() => storeValues(lab, "/local/domain", "device/pci/0/state"), 180_000).toEqual([XENBUS_CONNECTED]);
    await poll(() => busValues("state")).toEqual([XENBUS_CONNECTED]);
    expect(await busValues("dev-0")).toEqual([card.address]);

    expect(await ask("pci_release")).toMatchObject({ result: "ok" });
    expect(await pciList()).toBe("");
    expect(await card.driver()).toBe("e1000");
    expect(await lab.run(["xl", "pci-assignable-list"])).toBe("");
  });
});

test("a disk that Xen carries through a reboot is not pulled from under the new guest", async () => {
  await lab.plugUsb("storage", { serial: "disk" });
  await poll(() => diskValues("state")).toEqual([XENBUS_CONNECTED]);
  const from = daemon.log().length;
  await lab.run(["xl", "reboot", guest.name]);
  await daemon.waitForLog(/ is attached to work| Detached /, { from, timeoutMs: 300_000 });
  expect(daemon.log().slice(from)).toContain("VM work is not running");
  expect(daemon.log().slice(from)).not.toContain("Detached");
  expect(await diskValues("frontend-id")).toEqual([await lab.run(["xl", "domid", guest.name])]);
});
