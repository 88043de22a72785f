import { expect, test } from "vitest";
import { pciDevice } from "../../fakes/devices.ts";
import { KEYBOARDS, keyboard, pass, plug, useWorlds } from "./support.ts";

const open = useWorlds();
const ADDRESS = "0000:01:00.0";
const config = { pciPassthrough: [{ targetVm: "work", hook: "/bin/hook", allow: [{ address: ADDRESS }] }] };
const actions = (world) => world.hookCalls.map(({ action }) => action);
const onlyDevice = (world) => [...world.host.devices.values()][0];

/** The hook replaces the device at `action`. udev reports that `delayMs` later. */
function resetIn(world, action, make, delayMs = 0) {
  world.hook = async (call) => {
    if (call.action !== action || world.hookCalls.length > 100) return;
    world.host.deaf = true;
    world.unplug(onlyDevice(world));
    if (make) world.plug(make());
    const report = () => Object.assign(world.host, { deaf: false }).report();
    if (delayMs === 0) report();
    else setTimeout(report, delayMs);
  };
}

const card = (facts = {}) => pciDevice({ address: ADDRESS, ...facts });

test.each([
  ["prepare", 0],
  ["prepare", 500],
  ["add", 0],
])("a card that its %s hook removes and rescans is attached (udev is %i ms late)", async (action, delayMs) => {
  const world = await open(config);
  resetIn(world, action, card, delayMs);
  await plug(world, card());
  await pass(30_000);
  expect(actions(world)).toEqual(["prepare", "add"]);
  expect(world.vm("work").holds()).toEqual([onlyDevice(world).id]);
  expect([...world.host.taken.keys()]).toEqual([onlyDevice(world).id]);
});

test("an attach request carries on through the rescan, and a suspension outlasts one", async () => {
  const world = await open(config);
  const first = await plug(world, card());
  await world.control.release(first.id);
  resetIn(world, "prepare", card);
  await world.control.attach(first.id, null);
  expect(world.vm("work").holds()).toEqual([onlyDevice(world).id]);

  resetIn(world, "remove", card);
  await world.control.suspend([onlyDevice(world).id]);
  await pass(30_000);
  expect([world.vm("work").holds(), world.view(onlyDevice(world)).state]).toEqual([[], "suspended"]);
});

test("a card that does not come back has its hook undone", async () => {
  const world = await open(config);
  resetIn(world, "prepare", null);
  await plug(world, card());
  await pass(30_000);
  expect([actions(world), world.control.devices()]).toEqual([["prepare", "unprepare"], []]);
});

test("another card at that address does not inherit the hook's work", async () => {
  const world = await open({ pciPassthrough: [{ ...config.pciPassthrough[0], allow: [{ vendorId: "1002" }] }] });
  resetIn(world, "prepare", () => card({ vendorId: "10de" }));
  await plug(world, card({ vendorId: "1002" }));
  await pass(30_000);
  expect([actions(world), world.view(onlyDevice(world)).state]).toEqual([["prepare", "unprepare"], "host"]);
});

test("a hook that makes a USB device enumerate again each time is stopped, with the reason", async () => {
  const world = await open({ usbPassthrough: [{ ...KEYBOARDS, hook: "/bin/hook" }] });
  resetIn(world, "prepare", keyboard);
  await plug(world, keyboard());
  await pass(60_000);
  expect(actions(world).filter((action) => action === "prepare")).toHaveLength(3);
  expect(world.view(onlyDevice(world))).toMatchObject({
    state: "failed",
    reason: "it disappeared while its hook ran, 3 times in a row",
  });
});

test("an unplug that udev reports late is not blamed on the hook", async () => {
  const rules = { usbPassthrough: [{ ...KEYBOARDS, hook: "/bin/hook" }] };
  const world = await open(rules, { before: (initial) => initial.vm("work").stop() });
  const first = await plug(world, keyboard());
  world.host.deaf = true;
  world.unplug(first);
  const second = world.plug(keyboard());
  world.vm("work").start();
  await pass(1000);
  Object.assign(world.host, { deaf: false }).report();
  await pass();
  expect([world.vm("work").holds(), actions(world)]).toEqual([[second.id], ["prepare", "add"]]);
});
