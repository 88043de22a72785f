// Devices that somebody else put in a VM, such as the disk that it boots from.
import { expect, test } from "vitest";
import { blockDevice, pciDevice } from "../../fakes/devices.ts";
import { keyboard, pass, plug, recordMoves, restart, stick, useWorlds, VMS } from "./support.ts";

const open = useWorlds();
const KINDS = {
  block: [() => blockDevice({ partition: null }), "blockPassthrough", { partition: 0 }],
  usb: [keyboard, "usbPassthrough", { interfaceClass: 3 }],
  pci: [() => pciDevice({ address: "0000:01:00.0" }), "pciPassthrough", { address: "0000:01:00.0" }],
};

async function withForeign(kind) {
  const [make, list, selector] = KINDS[kind];
  const device = make();
  const configWith = (rule) => ({
    vms: VMS,
    general: { detachOnSleep: true },
    [list]: rule ? [{ allow: [selector], ...rule }] : [],
  });
  const before = (initial) => initial.vm("work").addByHand(initial.plug(device));
  const world = await open(configWith({ targetVm: "work" }), { before });
  return { world, device, configWith, moves: recordMoves(world) };
}

test.each(Object.keys(KINDS))("a %s device stays when its rule changes or goes", async (kind) => {
  const { world, device, configWith, moves } = await withForeign(kind);
  for (const rule of [{ targetVm: "play" }, null, { targetVm: "work" }]) {
    await world.reload(configWith(rule));
    await pass(10_000);
    await restart(world);
    expect(world.view(device)).toMatchObject({ state: "attached", vm: "work" });
  }
  expect(moves).toEqual([]);
});

test.each(Object.keys(KINDS))("a %s device stays when the host sleeps", async (kind) => {
  const { world, moves } = await withForeign(kind);
  await Promise.all([world.control.beforeSleep(4500), pass(5000)]);
  await world.control.afterWake();
  expect(moves).toEqual([]);
});

test.each(Object.keys(KINDS))("a %s device leaves on a detach that names it", async (kind) => {
  const { world, device, moves } = await withForeign(kind);
  await world.control.detach(device.id);
  expect(moves).toEqual(["detach work"]);
});

test.each([
  ["pci", ["detach work"]],
  ["usb", []],
  ["block", []],
])("a suspend request, which names no device, moves a %s device so: %j", async (kind, expected) => {
  const { world, device, moves } = await withForeign(kind);
  await world.control.suspend([device.id]);
  expect(moves).toEqual(expected);
});

test("a card from vmm args is ours, even if the hypervisor cannot tell", async () => {
  const [make, list, selector] = KINDS.pci;
  const before = (initial) => initial.vm("work").stop();
  const world = await open({ [list]: [{ targetVm: "work", allow: [selector] }] }, { before });
  const card = await plug(world, make());
  await world.control.prepareStart("work");
  world.vm("work").running = true;
  world.vm("work").addByHand(card);
  await pass();
  await world.reload({ vms: VMS });
  await pass();
  expect(world.vm("work").holds()).toEqual([]);
});

test("a USB device with no rule can be lent where it is, and released, and is then left to others again", async () => {
  const { world, device, configWith, moves } = await withForeign("usb");
  await world.reload(configWith(null));
  await Promise.all([world.control.lend(device.id, "work", true), pass(1000)]);
  expect(moves).toEqual([]);
  await Promise.all([world.control.release(device.id), pass(1000)]);
  expect([world.vm("work").holds(), world.host.hasDriver(device)]).toEqual([[], true]);

  world.vm("work").addByHand(device);
  await restart(world);
  expect(world.vm("work").holds()).toEqual([device.id]);
});

test("a release does not say ok while a VM that is not in the config has the device", async () => {
  const device = keyboard();
  const before = (initial) => {
    initial.vm("work").addByHand(initial.plug(device));
    initial.host.unbound.add(device.id);
  };
  const world = await open({ vms: VMS }, { before });
  await world.reload({ vms: VMS.filter(({ name }) => name !== "work") });
  await pass(1000);
  await expect(world.control.release(device.id)).rejects.toMatchObject({
    code: "in_use",
    message: expect.stringMatching(/is released, but it is in use on the host by work/),
  });

  world.vm("work").stop();
  await Promise.all([world.control.release(device.id), pass(1000)]);
  expect(world.host.hasDriver(device)).toBe(true);
});

test("a stick that nothing allows is not blocked under a VM that has it and is slow to say so", async () => {
  const world = await open({ usbAuthorization: { enable: true, unmatched: "block" } });
  world.close();
  // As after a boot, when the kernel lets everything in and the VM starts before the daemon.
  world.host.guarded = false;
  const device = world.plug(stick());
  world.vm("work").addByHand(device);
  world.vm("work").freeze();
  await restart(world);
  await pass(3000);
  world.vm("work").thaw();
  await pass(10_000);
  expect([world.host.authorized.has(device.id), world.view(device).vm]).toEqual([true, "work"]);
  world.vm("work").stop();
  await pass(10_000);
  expect(world.host.authorized.has(device.id)).toBe(false);
});
