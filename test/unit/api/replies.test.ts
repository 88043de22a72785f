// "ok" means that the world is now as the caller asked.
import { describe, expect, test } from "vitest";
import { pciDevice } from "../../fakes/devices.ts";
import { camera, headset, keyboard, serve, stick, vm } from "./support.ts";

const ok = { result: "ok" };
const failed = (code, error) => ({ result: "failed", code, error: expect.stringMatching(error) });
const confinedVms = [vm("work", { cid: 3, ownDevicesOnly: true }), vm("chat")];

describe("a name that does not exist is answered with those that do", () => {
  test.each([
    ["usb_detach", { tag: "cma" }, /no rule in usbPassthrough has the tag "cma"; the tags are cam$/],
    ["usb_attach", { tag: "cma" }, /the tags are cam$/],
    ["usb_list", { tag: "cma" }, /the tags are cam$/],
    ["usb_detach", { tag: "net" }, /the tags are cam$/],
    ["pci_release", { tag: "cam" }, /the tags are net$/],
    ["block_detach", { tag: "cam" }, /there are no tags$/],
    ["usb_suspend", { vm: "wrok" }, /no VM named wrok; the VMs are work, chat$/],
    ["pci_resume", { vm: "wrok" }, /the VMs are work, chat$/],
    ["usb_detach", { device: "9-9" }, /^USB device 9-9 not found in the system; there are 1-1 \(.*Webcam.*\), 1-4 /],
    ["answers_delete", { answer: "a1" }, /there are no remembered answers$/],
  ])("%s %j", async (action, fields, error) => {
    const owner = await (await serve({ devices: [camera(), keyboard()] })).owner();
    expect(await owner.ask(action, fields)).toEqual(failed("not_found", error));
  });

  test("but only with those that the client may know", async () => {
    const daemon = await serve({ vms: confinedVms, devices: [camera(), headset(), keyboard()] });
    const missing = async (client) => (await client.ask("usb_detach", { device: "9-9" })).error.match(/1-\d/g);
    expect(await missing(await daemon.tcpClient())).toEqual(["1-1", "1-3"]);
    expect(await missing(daemon.guest(3))).toEqual(["1-3"]);
    expect(await daemon.guest(3).ask("usb_detach", { tag: "cam" })).toEqual(failed("not_found", /there are no tags$/));
  });
});

test("a known tag with no device is ok, and the reply says that nothing changed", async () => {
  const client = await (await serve()).tcpClient();
  const warnings = ['no connected device has the tag "cam", so nothing was changed'];
  expect(await client.ask("usb_detach", { tag: "cam" })).toEqual({ ...ok, warnings });
  expect(await client.ask("usb_attach", { tag: "cam" })).toEqual({ ...ok, warnings });
  expect(await client.ask("usb_list", { tag: "cam" })).toEqual({ ...ok, usb_devices: [] });
});

describe("a request by tag says what it left out", () => {
  const usbPassthrough = [{ allowedVms: ["work", "chat"], tag: "disks", allow: [{ interfaceClass: 8 }] }];
  const sticks = () => [stick({ serial: "A" }), stick({ serial: "B", sysName: "1-5" })];

  test("a device that the host must keep", async () => {
    const [free, mounted] = sticks();
    const daemon = await serve({ usbPassthrough, devices: [free, mounted] });
    daemon.world.host.protect(mounted, "it backs the mount /home");
    const reply = await (await daemon.tcpClient()).ask("usb_attach", { tag: "disks", vm: "work" });
    expect(reply).toEqual(failed("protected", /1-5.*backs the mount \/home/));
    expect(daemon.holds("work")).toEqual([free.id]);
  });

  test("a device that a confined guest cannot have", async () => {
    const [free, taken] = sticks();
    const daemon = await serve({ vms: confinedVms, usbPassthrough, devices: [free, taken] });
    await (await daemon.owner()).ask("usb_attach", { device: "1-5", vm: "chat" });
    expect(await daemon.guest(3).ask("usb_attach", { tag: "disks" })).toEqual(failed("in_use", /1-5.*elsewhere/));
    expect([daemon.holds("work"), daemon.holds("chat")]).toEqual([[free.id], [taken.id]]);
  });

  test("a VM that does not exist, even with no device to send there", async () => {
    const client = await (await serve({ usbPassthrough })).tcpClient();
    expect(await client.ask("usb_attach", { tag: "disks", vm: "wrok" })).toEqual(failed("unknown_vm", /work, chat/));
  });
});

describe("a rule that names a card by address and ids", () => {
  const ADDRESS = "0000:01:00.0";
  const pciPassthrough = [
    { targetVm: "work", tag: "net", allow: [{ address: ADDRESS, vendorId: "8086", deviceId: "100e" }] },
  ];
  const otherModel = () => pciDevice({ address: ADDRESS, deviceId: "a0f0" });

  async function suspended() {
    const card = pciDevice({ address: ADDRESS });
    const daemon = await serve({ pciPassthrough, devices: [card] });
    await expect.poll(() => daemon.holds("work")).toEqual([card.id]);
    const client = await daemon.tcpClient();
    expect(await client.ask("pci_suspend", { vm: "work" })).toEqual(ok);
    daemon.world.unplug(card);
    return { daemon, resume: (vm = "work") => client.ask("pci_resume", { vm }) };
  }

  test("a resume fails when the card is gone or another has its address, until the VM has restarted", async () => {
    const { daemon, resume } = await suspended();
    expect(await resume()).toEqual(failed("device_gone", /01:00.0.* cannot return to work, because it is gone/));
    await daemon.world.restart();
    daemon.world.plug(otherModel());
    expect(await resume()).toEqual(failed("device_gone", /cannot return to work: .*another card.*a0f0/));
    expect([daemon.holds("work"), await resume("chat")]).toEqual([[], ok]);

    daemon.world.vm("work").stop();
    await expect.poll(() => daemon.world.control.vms()[0].state).toBe("down");
    daemon.world.vm("work").start();
    await expect.poll(() => resume()).toEqual(ok);
  });

  test("a resume is ok when the same model has come back at that address", async () => {
    const { daemon, resume } = await suspended();
    const again = daemon.world.plug(pciDevice({ address: ADDRESS }));
    expect([await resume(), daemon.holds("work")]).toEqual([ok, [again.id]]);
  });

  async function startedWithOtherModel(vm) {
    const card = otherModel();
    const daemon = await serve({ pciPassthrough, devices: [card] });
    daemon.world.vm(vm).addByHand(card);
    await expect.poll(() => daemon.world.view(card).vm).toBe(vm);
    const client = await daemon.tcpClient();
    const connected = async () => (await client.ask("pci_list", { tag: "net", disconnected: false })).pci_devices;
    return { card, daemon, client, connected };
  }

  test("another model that its VM got by that address obeys the kill switch, for that run of the VM", async () => {
    const { card, daemon, client, connected } = await startedWithOtherModel("work");
    expect(await connected()).toHaveLength(1);
    expect(await client.ask("pci_detach", { tag: "net" })).toEqual(ok);
    expect([daemon.holds("work"), await connected()]).toEqual([[], []]);
    await daemon.world.restart();
    expect(await client.ask("pci_attach", { tag: "net" })).toEqual(ok);
    expect(daemon.holds("work")).toEqual([card.id]);

    daemon.world.vm("work").stop();
    await expect.poll(() => daemon.world.view(card).state).toBe("host");
    daemon.world.vm("work").start();
    await client.ask("pci_resume", { vm: "work" });
    expect(daemon.holds("work")).toEqual([]);
  });

  test("does not cover another model in some other VM", async () => {
    const { card, daemon, client, connected } = await startedWithOtherModel("chat");
    await client.ask("pci_attach", { tag: "net" });
    expect([daemon.holds("work"), daemon.holds("chat"), await connected()]).toEqual([[], [card.id], []]);
  });

  test("the arguments for its VM say that the card was left out", async () => {
    const card = pciDevice({ address: ADDRESS });
    const daemon = await serve({ pciPassthrough });
    daemon.world.host.protect(card, "it backs the mount /home");
    daemon.world.plug(card);
    const reply = await (await daemon.tcpClient()).ask("vmm_args", { vm: "work" });
    expect(reply).toEqual({ ...ok, vmm_args: [], warnings: [expect.stringContaining("backs the mount")] });
  });
});

describe("a suspend", () => {
  test("fails while a VM that does not answer may have the device", async () => {
    const daemon = await serve();
    const chat = daemon.world.vm("chat");
    await expect.poll(() => daemon.world.control.vms()[1].state).toBe("running");
    chat.onAttachRequest = () => chat.freeze();
    const device = daemon.world.plug(camera());
    await expect.poll(() => daemon.world.view(device).state).toBe("waiting");
    expect(await (await daemon.tcpClient()).ask("usb_suspend")).toEqual(failed("vm_unresponsive", /chat/));
  });

  test("names what it leaves in a VM because somebody else put it there", async () => {
    const device = stick();
    const daemon = await serve({ devices: [device] });
    daemon.world.vm("work").addByHand(device);
    await expect.poll(() => daemon.world.view(device).vm).toBe("work");
    const reply = await (await daemon.tcpClient()).ask("usb_suspend");
    expect(reply).toEqual({ ...ok, warnings: [expect.stringMatching(/1-2.* stays in work/)] });
  });
});

test("subscribers hear when the kernel can no longer be made to block new devices", async () => {
  const { world, owner } = await serve({ usbAuthorization: { enable: true } });
  const client = await owner();
  await client.ask("enable_notifications", { all: true });
  expect((await client.ask("status")).protection).toEqual({ enabled: true, paused_for: 0 });

  world.host.breakGuard("usb1 is open");
  const { protection } = await client.event("settings_changed");
  expect(protection).toEqual({ enabled: false, paused_for: 0, problem: "usb1 is open" });
});

test("a pause does not outlast a reload that switches authorization off and on", async () => {
  const { world } = await serve({ usbAuthorization: { enable: true } });
  world.control.pauseProtection(60);
  for (const enable of [false, true]) await world.reload({ usbAuthorization: { enable } });
  expect(world.control.protection()).toMatchObject({ enabled: true, pausedUntil: null });
});

test("with USB authorization off, there is nothing to pause", async () => {
  const daemon = await serve();
  const owner = await daemon.owner();
  expect(await owner.ask("pause_protection", { seconds: 60 })).toEqual(failed("unsupported", /usbAuthorization/));
  expect(await owner.ask("pause_protection", { seconds: 0 })).toMatchObject({ protection: { paused_for: 0 } });
});
