import { expect, test } from "vitest";
import { interfaces } from "../../fakes/devices.ts";
import { camera, keyboard, serve, stick, vm } from "./support.ts";

async function withKeyboard(config = {}, facts = { serial: "K1" }) {
  const device = keyboard(facts);
  const served = await serve({ devices: [device], ...config });
  const client = await served.owner();
  const { world } = served;
  return {
    ...served,
    client,
    device,
    lend: (fields = {}) => client.ask("usb_attach", { device: device.id, vm: "work", ...fields }),
    release: ({ id } = device) => client.ask("usb_release", { device: id }),
    async replug(old, more = {}) {
      world.unplug(old);
      const next = keyboard({ ...facts, ...more });
      await world.plug(next);
      return next;
    },
    expectState: (one, state) => expect.poll(() => world.view(one)?.state).toBe(state),
  };
}

const OK = { result: "ok" };
const GUARDED = { usbAuthorization: { enable: true } };

test.each([{}, GUARDED, { usbAuthorization: { enable: true, hostAllow: [{ interfaceClass: 3 }] } }])(
  "a loan outlasts the daemon, but not an unplug, with %j",
  async (config) => {
    const { world, lend, device, holds, replug } = await withKeyboard(config);
    expect(await lend()).toEqual(OK);
    expect(holds("work")).toEqual([device.id]);
    await world.restart({ attachConnected: false });
    expect(world.view(device)).toMatchObject({ state: "attached", reason: expect.stringContaining("lent it to work") });
    expect(world.view(await replug(device)).verdict.to).not.toBe("vm");
    expect(world.control.rememberedAnswers()).toEqual([]);
  },
);

test("a permanent loan follows the serial number, also for a daemon without -a", async () => {
  const { world, client, lend, device, holds, replug, expectState } = await withKeyboard();
  expect(await lend({ permanent: true })).toEqual(OK);
  expect((await client.ask("answers_list")).answers).toMatchObject([{ vm: "work", serial: "K1", loan: true }]);
  world.close();
  const moved = await replug(device, { sysName: "1-7" });
  await world.start({ attachConnected: false });
  await expectState(moved, "attached");
  expect(holds("work")).toEqual([moved.id]);
  expect(world.view(await replug(moved, { serial: "K2" })).state).toBe("host");
});

test("without a serial number it holds for the socket, and a shared serial number is refused", async () => {
  const plain = await withKeyboard({}, {});
  await plain.lend({ permanent: true });
  const again = await plain.replug(plain.device);
  await plain.expectState(again, "attached");
  await plain.expectState(await plain.replug(again, { sysName: "1-7" }), "host");

  const { world, lend } = await withKeyboard();
  await world.plug(keyboard({ sysName: "1-7", serial: "K1" }));
  expect(await lend({ permanent: true })).toMatchObject({
    code: "not_allowed",
    error: expect.stringContaining("same serial"),
  });
});

test("a loan that fails stores nothing and leaves the device where it was", async () => {
  const { world, lend, device, holds } = await withKeyboard();
  await lend({ vm: "chat" });
  world.diskFull = true;
  expect(await lend({ permanent: true })).toMatchObject({ code: "state_error" });
  world.diskFull = false;
  await world.vm("work").stop();
  expect(await lend()).toMatchObject({ code: "vm_down", error: expect.stringContaining("a permanent loan can wait") });
  world.diskFull = true;
  expect(await lend({ permanent: true })).toMatchObject({ code: "state_error" });
  world.diskFull = false;
  await world.vm("work").start();
  expect([holds("work"), holds("chat"), world.control.rememberedAnswers()]).toEqual([[], [device.id], []]);
});

test("an answer to a prompt for a VM still counts only with authorization", async () => {
  const { world, client, device, expectState } = await withKeyboard(GUARDED);
  await client.ask("usb_allow", { device: device.id, vm: "work", permanent: true });
  await world.reload({ vms: [vm("work")] });
  await expectState(device, "host");
});

test.each([
  ["hostDeny", { usbAuthorization: { enable: true, hostDeny: [{ interfaceClass: 3 }] } }, keyboard, "hostDeny[0]"],
  [
    "hostDeny without authorization",
    { usbAuthorization: { hostDeny: [{ interfaceClass: 3 }] } },
    keyboard,
    "hostDeny[0]",
  ],
  ["a rule for another VM", {}, camera, 'usbPassthrough[0] "Camera"'],
  ["a hub", {}, () => keyboard({ deviceClass: 9, interfaces: interfaces(":090000:") }), "it is a hub"],
  [
    "a rule for its disk",
    { usbPassthrough: [], blockPassthrough: [{ targetVm: "chat", allow: [{ vendorId: "0781" }] }] },
    stick,
    "blockPassthrough[0]",
  ],
])("%s wins over a loan, and is named", async (_, config, make, name) => {
  const device = make();
  const { owner, holds } = await serve({ devices: [device], ...config });
  const client = await owner();
  const reply = await client.ask("usb_attach", { device: device.id, vm: "work" });
  expect(reply).toMatchObject({ result: "failed", error: expect.stringContaining(name) });
  expect((await client.ask("usb_inspect", { device: device.id })).loan_refusal).toContain(name);
  expect(holds("work")).toEqual([]);
});

test("a device that the host is using is not lent", async () => {
  const { world, lend, device } = await withKeyboard();
  world.host.protect(device, "it is mounted at /mnt");
  expect(await lend()).toMatchObject({ code: "protected", error: expect.stringContaining("mounted at /mnt") });
});

test("a client with only the default permissions can neither lend, move a loan nor release", async () => {
  const { tcpClient, lend, device, holds } = await withKeyboard();
  const guest = await tcpClient();
  const ask = (action, fields = {}) => guest.ask(action, { device: device.id, ...fields });
  expect(await ask("usb_attach", { vm: "work" })).toMatchObject({
    code: "no_rule",
    error: expect.stringContaining('"answer" or "admin"'),
  });
  await lend();
  expect(await ask("usb_attach", { vm: "chat" })).toMatchObject({ code: "not_allowed" });
  expect(await ask("usb_attach", { vm: "work", permanent: true })).toMatchObject({ code: "permission_denied" });
  expect(await ask("usb_release")).toMatchObject({ code: "permission_denied" });
  expect(holds("work")).toEqual([device.id]);
});

const ALLOWING = { usbAuthorization: { enable: true, hostAllow: [{ interfaceClass: 3 }] } };

test.each([{}, ALLOWING])("a release ends a loan, and a permanent one only for this plug, with %j", async (config) => {
  const { world, lend, release, device, holds, replug, expectState } = await withKeyboard(config);
  for (const permanent of [false, true]) {
    await lend({ permanent });
    expect(await release()).toEqual(OK);
    expect([holds("work"), world.view(device).state, world.host.hasDriver(device)]).toEqual([[], "host", true]);
  }
  await expectState(await replug(device), "attached");
});

test("a release holds against a rule, but lets no later device past authorization", async () => {
  const usbPassthrough = [{ targetVm: "work", allow: [{ interfaceClass: 3 }] }];
  const { world, client, release, device, replug, expectState } = await withKeyboard({ ...GUARDED, usbPassthrough });
  expect(await release()).toMatchObject({ code: "not_allowed", error: expect.stringContaining("until you allow it") });
  expect([world.view(device).state, world.host.hasDriver(device)]).toEqual(["asking", false]);
  expect(await client.ask("usb_allow", { device: device.id })).toEqual(OK);
  expect([world.view(device).state, world.host.hasDriver(device)]).toEqual(["host", true]);
  const next = await replug(device, { sysName: "1-5" });
  await expectState(next, "asking");
  expect(world.host.hasDriver(next)).toBe(false);
});

test("a release does not get past hostDeny", async () => {
  const allow = [{ interfaceClass: 3 }];
  const config = { usbAuthorization: { enable: true, hostDeny: allow }, usbPassthrough: [{ targetVm: "work", allow }] };
  const { release, device, holds } = await withKeyboard(config);
  expect(await release()).toMatchObject({ code: "not_allowed", error: expect.stringContaining("hostDeny[0]") });
  expect(holds("work")).toEqual([device.id]);
});

test("a script finds one id in lists, events and status, and a time on each event", async () => {
  const { world, client, lend, device } = await withKeyboard();
  await client.ask("enable_notifications", { all: true });
  await lend();
  const { id } = device;
  expect(await client.event("usb_attached")).toMatchObject({
    usb_device: { id },
    time: expect.stringMatching(/^\d{4}-.*Z$/),
  });
  expect((await client.ask("usb_list")).usb_devices).toMatchObject([{ id }]);
  expect((await client.ask("status")).devices).toMatchObject([{ id, loan: "once", answerable: false }]);
  world.unplug(device);
  expect((await client.event("device_gone")).device).toMatchObject({ id, state: "gone", vm: null });
});

test("a device goes by its own name rather than its chip's, and twins by their serial numbers", async () => {
  const names = { manufacturer: "ITead", product: "Zigbee Dongle", vendorName: "Silicon Labs", productName: "CP210x" };
  const { world, client } = await withKeyboard({}, { ...names, serial: "A" });
  await world.plug(keyboard({ ...names, sysName: "1-7", serial: "B" }));
  const { error } = await client.ask("usb_attach", { device: "046d:c31c", vm: "work" });
  expect(error).toContain("1-4 (ITead Zigbee Dongle, serial A), 1-7 (ITead Zigbee Dongle, serial B)");
});
