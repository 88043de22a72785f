import { describe, expect, test } from "vitest";
import { blockDevice, evdevDevice, interfaces, pciDevice, usbDevice } from "../../fakes/devices.ts";
import { camera, headset, keyboard, reader, serve, stick } from "./support.ts";

const ok = { result: "ok" };
const names = (reply) => reply.usb_devices.map((device) => device.sys_name);

describe("lists", () => {
  test("a USB device has the Python tool's fields, in its order", async () => {
    const device = camera({ sysName: "3-1.4" });
    const daemon = await serve({ devices: [device, keyboard()] });
    await expect.poll(() => daemon.holds("chat")).toEqual([device.id]);
    const reply = await (await daemon.tcpClient()).ask("usb_list", { disconnected: null, tag: null });
    expect(reply.usb_devices.map(Object.entries)).toEqual([
      Object.entries({
        device_node: device.node,
        vid: "046d",
        pid: "0825",
        vendor_name: "Logitech, Inc.",
        product_name: "Webcam C270",
        interfaces: ":0e0100:0e0200:",
        device_class: 0,
        device_subclass: 0,
        device_protocol: 0,
        busnum: 3,
        devnum: device.devnum,
        portnum: 1,
        serial: "CAM1",
        sys_name: "3-1.4",
        socket: "pci-0000:00:14.0/1.4",
        allowed_vms: ["chat"],
        vm: "chat",
        disconnected: false,
        id: device.id,
      }),
    ]);
  });

  test("a PCI device has upper-case ids, and one that came with its group says so", async () => {
    const sibling = pciDevice({ address: "0000:01:00.1", deviceClass: 4 });
    const daemon = await serve({ devices: [sibling, pciDevice()] });
    await expect.poll(() => daemon.holds("work")).toHaveLength(2);
    const [card, member] = (await (await daemon.tcpClient()).ask("pci_list", { tag: "net" })).pci_devices;
    expect(Object.entries(card)).toEqual(
      Object.entries({
        address: "0000:01:00.0",
        driver: expect.any(String),
        vendor_id: 0x8086,
        device_id: 0x100e,
        vid: "8086",
        did: "100E",
        vendor_name: "Intel Corporation",
        device_name: "82540EM Gigabit Ethernet Controller",
        pci_class: 2,
        pci_subclass: 0,
        pci_prog_if: 0,
        pci_subsystem_vendor_id: "1AF4",
        pci_subsystem_id: "1100",
        allowed_vms: ["work"],
        vm: "work",
        disconnected: false,
        id: expect.stringMatching(/^pci-0000_01_00_0-/),
      }),
    );
    expect(member).toMatchObject({ address: "0000:01:00.1", iommu_member: true });
  });

  test("filter by tag and by whether the user detached the device", async () => {
    const client = await (await serve({ devices: [headset(), camera()] })).tcpClient();
    await client.ask("usb_detach", { tag: "cam" });
    expect(names(await client.ask("usb_list"))).toEqual(["1-1", "1-3"]);
    expect(names(await client.ask("usb_list", { disconnected: false }))).toEqual(["1-3"]);
    expect(names(await client.ask("usb_list", { disconnected: false, tag: "cam" }))).toEqual([]);
    expect((await client.ask("usb_list", { disconnected: true })).usb_devices).toMatchObject([{ vm: null }]);
  });
});

describe("naming a device", () => {
  const decoy = { bus: 1, port: 3, tag: "cam", vid: "046d", pid: "0a44" };

  test.each([
    ["its node, before all else", (device) => ({ ...decoy, device_node: device.node })],
    ["bus and root port, before a tag", () => ({ ...decoy, device_node: null, bus: "1", port: "2" })],
    ["ids in any case", () => ({ bus: null, port: 0, tag: "", vid: "0x781", pid: "55A1" })],
    ["a link that udev made to its node", () => ({ device_node: "/dev/stick" })],
    ["its sysfs name", () => ({ device: "1-2.3" })],
    ["its id", (device) => ({ device: device.id })],
    ["VID:PID", () => ({ device: "0781:55A1" })],
  ])("by %s", async (_, naming) => {
    const device = stick({ sysName: "1-2.3", productId: "55a1", links: "/dev/other /dev/stick" });
    const hub = usbDevice({ sysName: "1-2", deviceClass: 9, interfaces: interfaces(":090000:") });
    const daemon = await serve({ devices: [hub, device, camera(), headset()] });
    expect(await (await daemon.tcpClient()).ask("usb_attach", { ...naming(device), vm: "chat" })).toEqual(ok);
    expect(daemon.holds("chat")).toContain(device.id);
  });

  test("a tag comes before ids, and may match nothing", async () => {
    const client = await (await serve({ devices: [camera(), headset()] })).tcpClient();
    expect(await client.ask("usb_detach", { tag: "cam", vid: "046d", pid: "0a44" })).toEqual(ok);
    expect(await client.ask("pci_detach", { tag: "net" })).toMatchObject(ok);
    expect(names(await client.ask("usb_list", { disconnected: true }))).toEqual(["1-1"]);
  });

  test("twins are refused with both listed, and neither moves", async () => {
    const daemon = await serve({ devices: [stick(), stick({ sysName: "2-1" })] });
    const reply = await (await daemon.tcpClient()).ask("usb_attach", { vid: "0781", pid: "5581", vm: "work" });
    expect(reply).toMatchObject({ code: "ambiguous", candidates: [{ sys_name: "1-2" }, { sys_name: "2-1" }] });
    expect(reply.error).toMatch(/1-2 .* 2-1 /);
    expect(daemon.holds("work")).toEqual([]);
  });

  test.each([
    [{}, "bad_request"],
    [{ vid: "046d" }, "bad_request"],
    [{ device: "9-9" }, "not_found"],
    [{ device: "1-4" }, "no_rule"],
    [{ device: "1-1", vm: "work" }, "not_allowed"],
  ])("%j fails with %s", async (fields, code) => {
    const client = await (await serve({ devices: [camera(), keyboard()] })).tcpClient();
    expect(await client.ask("usb_attach", fields)).toMatchObject({ result: "failed", code });
  });
});

describe("moving", () => {
  test("an attach takes the device from the other VM, and the log says who asked", async () => {
    const device = stick();
    const daemon = await serve({ devices: [device] });
    const client = await daemon.owner();
    await client.ask("usb_attach", { device: "1-2", vm: "work" });
    expect(await client.ask("usb_attach", { device: "1-2", vm: "chat", id: 7 })).toEqual({ ...ok, id: 7 });
    expect([daemon.holds("work"), daemon.holds("chat")]).toEqual([[], [device.id]]);
    const who = `uid ${process.getuid()} (pid ${process.pid})`;
    expect(daemon.world.log.lines).toContain(`info ${who} asks to attach ${device.label} to chat`);
  });

  test("a resume leaves a detached device out, and an attach by tag brings it back", async () => {
    const daemon = await serve({ devices: [camera()] });
    const client = await daemon.tcpClient();
    await client.ask("usb_detach", { tag: "cam" });
    expect(await client.ask("usb_resume")).toEqual(ok);
    expect(daemon.holds("chat")).toEqual([]);
    expect(await client.ask("usb_attach", { tag: "cam" })).toEqual(ok);
    expect(daemon.holds("chat")).toHaveLength(1);
  });

  test("suspend and resume keep to the VM named, and skip the rules that say so", async () => {
    const [cam, card, sound] = [camera(), reader(), headset()];
    const daemon = await serve({ devices: [cam, card, sound] });
    const client = await daemon.tcpClient();
    const held = () => [daemon.holds("work").sort(), daemon.holds("chat").sort()];
    await client.ask("usb_attach", { device: "1-2", vm: "chat" });
    await expect.poll(held).toEqual([[sound.id], [cam.id, card.id]]);

    await client.ask("usb_suspend", { vm: "work" });
    expect(held()).toEqual([[sound.id], [cam.id, card.id]]);
    await client.ask("usb_suspend", { vm: null });
    await client.ask("usb_resume", { vm: "work" });
    expect(held()).toEqual([[sound.id], []]);
    await client.ask("usb_resume", { vm: "chat" });
    expect(held()).toEqual([[sound.id], [cam.id, card.id]]);
  });

  test("a resume fails when a suspended device cannot return, and still returns the others", async () => {
    const card = pciDevice();
    const daemon = await serve({ devices: [camera(), reader(), card] });
    const client = await daemon.tcpClient();
    await client.ask("usb_attach", { device: "1-2", vm: "work" });
    await client.ask("usb_suspend");
    await daemon.world.vm("chat").stop();
    expect(await client.ask("usb_resume")).toMatchObject({ code: "vm_down", error: expect.stringContaining("chat") });
    expect(daemon.holds("work")).toHaveLength(2);
  });

  test("a device whose VM is yet to be picked resumes with its remembered VM, and with no other", async () => {
    const [earlier, device] = [stick({ serial: "S" }), stick({ serial: "S", sysName: "1-9" })];
    const daemon = await serve({ devices: [earlier] });
    const client = await daemon.tcpClient();
    await client.ask("usb_attach", { device: "1-2", vm: "chat" });
    await daemon.world.unplug(earlier);
    await daemon.world.plug(device);
    expect(await client.ask("usb_resume", { vm: "work" })).toEqual(ok);
    expect(daemon.world.view(device).state).toBe("choosing");
    expect(await client.ask("usb_resume", { vm: "chat" })).toEqual(ok);
    expect(daemon.holds("chat")).toEqual([device.id]);
  });

  test("a VM that was down all along fails a resume only when it is named", async () => {
    const daemon = await serve();
    await daemon.world.vm("chat").stop();
    await daemon.world.plug(camera());
    const client = await daemon.tcpClient();
    await client.ask("usb_suspend");
    expect(await client.ask("usb_resume")).toEqual(ok);
    expect(await client.ask("usb_resume", { vm: "chat" })).toMatchObject({ code: "vm_down" });
  });

  test.each([
    ["only comes along", 4],
    ["matches the rule too", 2],
  ])("a PCI card leaves and returns with a sibling that %s", async (_, deviceClass) => {
    const sibling = pciDevice({ address: "0000:01:00.1", deviceClass, deviceId: "2668" });
    const daemon = await serve({ devices: [pciDevice(), sibling] });
    await expect.poll(() => daemon.holds("work")).toHaveLength(2);
    const client = await daemon.owner();
    for (const [action, fields, count] of [
      ["pci_detach", { address: "0000:01:00.0" }, 0],
      ["pci_attach", { tag: "net" }, 2],
      ["pci_suspend", { vm: "work" }, 0],
      ["pci_resume", { vm: "work" }, 2],
      ["pci_detach", { tag: "net" }, 0],
      ["pci_attach", { vid: "8086", did: "100E" }, 2],
      ["pci_release", { device: "01:00.0" }, 0],
    ]) {
      expect([action, await client.ask(action, fields), daemon.holds("work").length]).toEqual([action, ok, count]);
    }
    expect((await client.ask("status")).devices[0]).toMatchObject({ state: "host" });
  });

  test.each([
    ["evdev", evdevDevice()],
    ["block", blockDevice({ partition: 1, fsLabel: "DATA" })],
  ])("%s devices are listed and moved, with events only on request", async (kind, device) => {
    const daemon = await serve({ devices: [device] });
    await expect.poll(() => daemon.holds("work")).toEqual([device.id]);
    const [client, classic] = [await daemon.owner(), await daemon.owner()];
    await client.ask("enable_notifications", { all: true });
    await classic.ask("enable_notifications");

    expect(await client.ask(`${kind}_detach`, { device_node: device.node })).toEqual(ok);
    expect(daemon.holds("work")).toEqual([]);
    expect(await client.ask(`${kind}_attach`, { device: device.sysName })).toEqual(ok);
    expect((await client.ask(`${kind}_list`))[`${kind}_devices`]).toMatchObject([{ vm: "work" }]);
    for (const move of ["detached", "attached"]) {
      const expected = { vm: "work", [`${kind}_device`]: { device_node: device.node } };
      expect(await client.event(`${kind}_${move}`)).toMatchObject(expected);
    }
    await classic.ask("usb_list");
    expect(classic.events()).toEqual([]);
  });
});

describe("events", () => {
  test("subscribers get the Python tool's events and no others; other clients get none", async () => {
    const daemon = await serve();
    const [listener, other] = [await daemon.owner(), await daemon.owner()];
    await listener.ask("enable_notifications");
    await listener.ask("enable_notifications");
    const device = stick();
    await daemon.world.plug(device);
    await other.ask("usb_attach", { device: "1-2", vm: "work" });
    await daemon.world.unplug(device);

    await expect.poll(() => listener.events()).toHaveLength(5);
    expect(listener.events().slice(0, 3)).toEqual(["usb_connected", "usb_select_vm", "usb_attached"]);
    const usb_device = { device_node: device.node };
    expect(await listener.event("usb_select_vm")).toMatchObject({ usb_device, allowed_vms: ["work", "chat"] });
    expect(await listener.event("usb_detached")).toMatchObject({ usb_device, vm: "work" });
    expect(await listener.event("usb_disconnected")).toMatchObject({ usb_device });
    await other.ask("usb_list");
    expect(other.unread).toEqual([]);
  });

  test("a card that a rule matches is announced when it comes and goes", async () => {
    const daemon = await serve();
    const listener = await daemon.owner();
    await listener.ask("enable_notifications");
    const cards = [pciDevice({ address: "0000:02:00.0", iommuGroup: 2, deviceClass: 3 }), pciDevice()];
    for (const card of cards) await daemon.world.plug(card);
    await listener.event("pci_attached");
    for (const card of cards) await daemon.world.unplug(card);
    await expect.poll(listener.events).toEqual(["pci_connected", "pci_detached", "pci_disconnected"]);
    expect(await listener.event("pci_disconnected")).toMatchObject({ pci_device: { address: "0000:01:00.0" } });
  });

  test("state events keep a copy of the status current", async () => {
    const daemon = await serve({ devices: [headset()] });
    const client = await daemon.owner();
    await client.ask("enable_notifications", { all: true });
    const status = await client.ask("status");
    const disk = stick();
    await daemon.world.plug(camera());
    await daemon.world.plug(disk);
    await daemon.world.unplug(disk);
    await daemon.world.vm("work").stop();

    const copy = () => {
      const devices = new Map(status.devices.map((device) => [device.id, device]));
      for (const { event, device } of client.unread.map((line) => JSON.parse(line))) {
        if (event === "device_state") devices.set(device.id, device);
        if (event === "device_gone") devices.delete(device.id);
      }
      return [...devices.values()].reverse();
    };
    await expect.poll(copy).toMatchObject([
      { state: "attached", vm: "chat", rule: 'usbPassthrough[0] "Camera"' },
      { state: "waiting", vm: null },
    ]);
    expect(copy()).toEqual((await client.ask("status")).devices);
    expect(await client.event("vm_state")).toMatchObject({ vm: { name: "work", state: "down" } });
  });

  test("names outside ASCII are escaped", async () => {
    const client = await (await serve({ devices: [camera({ productName: "Kamera für 東京 📷" })] })).tcpClient();
    client.send({ action: "usb_list" });
    const line = await client.next();
    expect(line).toMatch(/^[ -~]+$/);
    expect(JSON.parse(line).usb_devices[0].product_name).toBe("Kamera für 東京 📷");
  });
});
