// "ok" means that the world is now as the caller asked.
import { describe, expect, test } from "vitest";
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
    ["usb_suspend", { vm: "wrok" }, /no VM named wrok; the config has work, chat$/],
    ["pci_resume", { vm: "wrok" }, /the config has work, chat$/],
    ["usb_detach", { device: "9-9" }, /^USB device 9-9 not found in the system; there are 1-1 \(.*Webcam.*\), 1-4 /],
    ["answers_delete", { answer: "a1" }, /there are no remembered answers$/],
  ])("%s %j", async (action, fields, error) => {
    const owner = await (await serve({ devices: [camera(), keyboard()] })).owner();
    expect(await owner.ask(action, fields)).toEqual(failed("not_found", error));
  });

  test("but only with those that the client may know", async () => {
    const daemon = await serve({ vms: confinedVms, devices: [camera(), headset(), keyboard()] });
    const missing = async (client) => (await client.ask("usb_detach", { device: "9-9" })).error.match(/1-\d/g);
    expect(await missing(await daemon.stranger())).toEqual(["1-1", "1-3"]);
    expect(await missing(daemon.guest(3))).toEqual(["1-3"]);
    expect(await daemon.guest(3).ask("usb_detach", { tag: "cam" })).toEqual(failed("not_found", /there are no tags$/));
  });
});

test("a known tag with no device is ok", async () => {
  const client = await (await serve()).stranger();
  expect(await client.ask("usb_detach", { tag: "cam" })).toEqual(ok);
  expect(await client.ask("usb_attach", { tag: "cam" })).toEqual(ok);
  expect(await client.ask("usb_list", { tag: "cam" })).toEqual({ ...ok, usb_devices: [] });
});

describe("a request by tag says what it left out", () => {
  const usbPassthrough = [{ allowedVms: ["work", "chat"], tag: "disks", allow: [{ interfaceClass: 8 }] }];
  const sticks = () => [stick({ serial: "A" }), stick({ serial: "B", sysName: "1-5" })];

  test("a device that the host must keep", async () => {
    const [free, mounted] = sticks();
    const daemon = await serve({ usbPassthrough, devices: [free, mounted] });
    daemon.world.host.protect(mounted, "it backs the mount /home");
    const reply = await (await daemon.stranger()).ask("usb_attach", { tag: "disks", vm: "work" });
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
    const client = await (await serve({ usbPassthrough })).stranger();
    expect(await client.ask("usb_attach", { tag: "disks", vm: "wrok" })).toEqual(failed("unknown_vm", /work, chat/));
  });
});

test("with USB authorization off, there is nothing to pause", async () => {
  const daemon = await serve();
  const owner = await daemon.owner();
  expect(await owner.ask("pause_protection", { seconds: 60 })).toEqual(failed("unsupported", /usbAuthorization/));
  expect(await owner.ask("pause_protection", { seconds: 0 })).toMatchObject({ protection: { paused_for: 0 } });
});

test("a console that is on but did not start is not called off", async () => {
  const daemon = await serve();
  daemon.world.config.general.console.enable = true;
  expect(await (await daemon.owner()).ask("console_link")).toEqual(failed("host_error", /could not start/));
});
