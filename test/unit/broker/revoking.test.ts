// What a reload or an answer takes away ends at once, unless a guest could lose data by that.
import { expect, test } from "vitest";
import { blockDevice } from "../../fakes/devices.ts";
import { KEYBOARDS, keyboard, pass, plug, recordMoves, restart, useWorlds, VMS } from "./support.ts";

const open = useWorlds();
const disks = (options = {}) => ({
  vms: VMS,
  blockPassthrough: [{ targetVm: "work", allow: [{ partition: 0 }], ...options }],
});
const guarded = (options = {}) => ({ vms: VMS, usbAuthorization: { enable: true, ...options } });
const answer = (fields) => ({ verdict: "allow", scope: "device", permanent: false, vm: null, ...fields });

async function change(world, config, how) {
  if (how === "restart") world.close();
  await world.reload(config);
  await (how === "restart" ? restart(world) : pass());
}

async function expectStillWritable(world, disk) {
  await pass();
  expect(world.vm("work").entries.map(({ options }) => options)).toEqual([{}]);
  expect(world.view(disk).reason).toMatch(/should be attached again with readOnly, but it is writable storage/);
}

test.each(["reload", "restart"])("a %s that adds readOnly ends write access at the next attach", async (how) => {
  const world = await open(disks());
  const disk = await plug(world, blockDevice({ partition: null }));
  await change(world, disks({ readOnly: true }), how);
  await expectStillWritable(world, disk);
  await world.control.attach(disk.id, "work");
  expect(world.vm("work").entries).toMatchObject([{ options: { readOnly: true } }]);
});

test("a VM that was saved with a writable disk is known to have it so again when it is restored", async () => {
  const world = await open(disks());
  const disk = await plug(world, blockDevice({ partition: null }));
  const restore = world.vm("work").save();
  await change(world, disks({ readOnly: true }), "reload");
  restore();
  await expectStillWritable(world, disk);
  await world.control.attach(disk.id, "work");
  expect(world.vm("work").entries).toMatchObject([{ options: { readOnly: true } }]);
});

test("a changed guestReset is applied, and an option that is set to its default moves nothing", async () => {
  const config = (options) => ({ vms: VMS, usbPassthrough: [{ ...KEYBOARDS, ...options }] });
  const world = await open(config({}));
  await plug(world, keyboard());
  const moves = recordMoves(world);
  await change(world, config({ guestReset: true }), "reload");
  expect(moves).toEqual([]);
  await change(world, config({ guestReset: false }), "reload");
  expect(world.vm("work").entries).toMatchObject([{ options: { guestReset: false } }]);
});

test("turning authorization on seals a device whose attach is under way", async () => {
  const world = await open({ usbPassthrough: [KEYBOARDS] });
  world.vm("work").freeze();
  const device = await plug(world, keyboard());
  await change(world, { ...guarded(), usbPassthrough: [KEYBOARDS] }, "reload");
  expect(world.view(device).state).toBe("attaching");
  world.vm("work").thaw();
  await pass();
  expect([world.vm("work").holds(), [...world.host.sealed]]).toEqual([[device.id], [device.id]]);
});

test("a device that keeps its old options because its VM does not answer says so", async () => {
  const world = await open({ usbPassthrough: [KEYBOARDS] });
  const device = await plug(world, keyboard());
  world.vm("work").freeze();
  await change(world, { vms: VMS, usbPassthrough: [{ ...KEYBOARDS, guestReset: false }] }, "reload");
  await pass(1000);
  expect(world.view(device).reason).toMatch(/new options, but work does not answer/);
});

test.each([
  ["reload", "after"],
  ["reload", "before"],
  ["restart", "after"],
  ["restart", "before"],
])("a %s that removes a hostAllow entry blocks a keyboard that was plugged in %s the start", async (how, when) => {
  const device = keyboard();
  const before = (initial) => when === "before" && initial.plug(device);
  const world = await open(guarded({ hostAllow: [{ interfaceClass: 3 }] }), { before });
  if (when === "after") await plug(world, device);
  expect(world.host.isOnHost(device)).toBe(true);
  await change(world, guarded(), how);
  expect([world.host.isOnHost(device), world.view(device).state]).toEqual([false, "asking"]);
});

test.each(["reload", "restart"])("a keyboard from before authorization began outlasts a %s", async (how) => {
  const device = keyboard();
  const world = await open(guarded(), { before: (initial) => initial.plug(device) });
  await change(world, guarded({ promptTimeout: 9 }), how);
  expect(world.host.isOnHost(device)).toBe(true);
});

test("always blocking a model also blocks its twins that came in during a pause", async () => {
  const world = await open(guarded());
  world.control.pauseProtection(60);
  const [answered, twin] = [await plug(world, keyboard()), await plug(world, keyboard({ sysName: "1-5" }))];
  world.unplug(await plug(world, keyboard({ sysName: "1-6" })));
  await world.control.answer(answered.id, answer({ verdict: "block", scope: "model", permanent: true }));
  const replugged = await plug(world, keyboard({ sysName: "1-6" }));
  expect([answered, twin, replugged].map((device) => world.host.isOnHost(device))).toEqual([false, false, false]);
});

test.each([
  ["a resume request", (world) => world.control.resume([]), "asking"],
  ["a suspend request", (world, device) => world.control.suspend([device.id], "guest"), "asking"],
  ["a real wake", (world) => world.host.wake(), "attached"],
])("only a real wake gives a look-alike more than 5 s to inherit an approval: %s", async (_, happen, state) => {
  const world = await open(guarded());
  const approved = await plug(world, keyboard());
  await world.control.answer(approved.id, answer({ vm: "work" }));
  await happen(world, approved);
  world.unplug(approved);
  await pass(10_000);
  expect(world.view(await plug(world, keyboard())).state).toBe(state);
});
