// Only an attach that succeeded ends a detach.
import { expect, test } from "vitest";
import { Failure } from "../../../src/common/failure.ts";
import { pciDevice } from "../../fakes/devices.ts";
import { CAMERAS, camera, pass, plug, recordMoves, restart, useWorlds } from "./support.ts";

const open = useWorlds();
const cameras = (options = {}) => ({ usbPassthrough: [{ ...CAMERAS, rememberChoice: true, ...options }] });
const failure = (request) => request.then(null, (error) => error.code);
const phone = (productId, facts = {}) => camera({ productId, serial: "R58M", ...facts });

async function detached(world, device, by = "host") {
  await plug(world, device);
  await world.control.attach(device.id, "play");
  await world.control.detach(device.id, by);
  return device;
}

async function expectInNoVm(world) {
  await pass(60_000);
  await restart(world);
  expect([world.vm("work").holds(), world.vm("play").holds()]).toEqual([[], []]);
}

test("an attach to a stalled VM and then one to another both fail, and the detach holds", async () => {
  const world = await open(cameras());
  const { id } = await detached(world, camera());
  world.host.observe = (change) => change === "take" && world.vm("work").freeze();
  const first = failure(world.control.attach(id, "work"));
  await pass();
  world.host.observe = () => {};
  const second = failure(world.control.attach(id, "play"));
  await pass(2000);
  expect(await Promise.all([first, second])).toEqual(["superseded", "vm_unresponsive"]);
  world.vm("work").thaw();
  await expectInNoVm(world);
});

test("a daemon that dies in the middle of an attach has not forgotten the detach", async () => {
  const world = await open(cameras());
  const { id } = await detached(world, camera());
  world.host.observe = (change) => change === "take" && world.close();
  void world.control.attach(id, "work");
  await pass();
  world.host.observe = () => {};
  await restart(world);
  await expectInNoVm(world);
});

test("a slow hook, a move to another port and a detach leave no port exempt", async () => {
  const world = await open(cameras({ hook: "/bin/hook" }));
  const first = await plug(world, camera());
  world.hook = () => new Promise((resolve) => setTimeout(resolve, 3000));
  const attach = failure(world.control.attach(first.id, "work"));
  await pass();
  world.unplug(first);
  const moved = await plug(world, camera({ sysName: "1-7" }));
  await Promise.all([world.control.detach(moved.id), pass(30_000)]);
  expect(await attach).toBe("device_gone");
  world.unplug(moved);
  expect(world.view(await plug(world, camera())).detached).toBe(true);
  await expectInNoVm(world);
});

test("a detached camera whose plug in a new port is reported before its unplug stays detached", async () => {
  const world = await open(cameras());
  const first = await detached(world, camera());
  world.host.deaf = true;
  world.unplug(first);
  world.plug(camera({ sysName: "1-7" }));
  Object.assign(world.host, { deaf: false }).report({ plugsFirst: true });
  await expectInNoVm(world);
});

test.each(["1-2", "1-7"])("a detached phone that returns at %s with another product id stays out", async (sysName) => {
  const world = await open({ usbPassthrough: [{ targetVm: "play", allow: CAMERAS.allow }] });
  world.unplug(await detached(world, phone("0001")));
  const changed = await plug(world, phone("0002", { sysName }));
  await expectInNoVm(world);

  await world.control.attach(changed.id, null);
  world.unplug(changed);
  const back = await plug(world, phone("0001"));
  expect(world.vm("play").holds()).toEqual([back.id]);
});

test("a phone keeps its remembered VM under another product id, but only in its socket", async () => {
  const world = await open(cameras());
  const first = await plug(world, phone("0001"));
  await world.control.attach(first.id, "play");
  world.unplug(first);
  const changed = await plug(world, phone("0002"));
  expect(world.vm("play").holds()).toEqual([changed.id]);
  expect(world.view(await plug(world, phone("0003", { sysName: "1-7" }))).state).toBe("choosing");
});

test("another product with the same serial number is not detached while the detached one is plugged in", async () => {
  const world = await open({ usbPassthrough: [{ targetVm: "play", allow: CAMERAS.allow }] });
  await detached(world, phone("0001"));
  const other = await plug(world, phone("0002", { sysName: "1-7" }));
  expect(world.vm("play").holds()).toEqual([other.id]);
});

test("a repeated detach is saved once, and again only if saving had failed", async () => {
  const world = await open(cameras());
  const { id } = await plug(world, camera());
  world.diskFull = true;
  expect(await failure(world.control.detach(id))).toBe("state_error");
  expect(await failure(world.control.detach(id))).toBe("state_error");
  world.diskFull = false;
  await world.control.detach(id);
  world.diskFull = true;
  await world.control.detach(id);
  await expectInNoVm(world);
});

test("an attach whose choice cannot be saved in the end is undone", async () => {
  const world = await open(cameras());
  const { id } = await detached(world, camera());
  world.vm("work").observe = () => Object.assign(world, { diskFull: true });
  expect(await failure(world.control.attach(id, "work"))).toBe("state_error");
  expect(world.vm("work").holds()).toEqual([]);
});

test("an attach on a full disk never lets the guest have the device", async () => {
  const world = await open(cameras());
  const { id } = await detached(world, camera());
  const moves = recordMoves(world);
  world.diskFull = true;
  expect([await failure(world.control.attach(id, "work")), moves]).toEqual(["state_error", []]);
});

test("a refused attach keeps the detach", async () => {
  const world = await open(cameras());
  const { id } = await detached(world, camera());
  world.vm("work").refusals = [new Failure("vm_refused", "it is busy")];
  expect(await failure(world.control.attach(id, "work"))).toBe("vm_refused");
  await expectInNoVm(world);
});

test("a confined guest can undo a guest's detach but not the host's, also after a restart", async () => {
  const world = await open(cameras());
  const { id } = await detached(world, camera(), "guest");
  await restart(world);
  await world.control.attach(id, "play", "guest");
  await world.control.detach(id, "guest");
  await world.control.detach(id, "host");
  await world.control.detach(id, "guest");
  await restart(world);
  expect(await failure(world.control.attach(id, "play", "guest"))).toBe("not_allowed");
  await expectInNoVm(world);
});

test("a confined guest cannot end the host's suspension", async () => {
  const world = await open(cameras());
  const { id } = await plug(world, camera());
  await world.control.attach(id, "play");
  await world.control.suspend([id]);
  await world.control.suspend([id], "guest");
  expect(await failure(world.control.resume([id], "guest"))).toBe("not_allowed");
  expect(await failure(world.control.attach(id, "play", "guest"))).toBe("not_allowed");
  await expectInNoVm(world);
});

test("a confined guest cannot take a card that the host released", async () => {
  const world = await open({ pciPassthrough: [{ targetVm: "work", allow: [{ address: "0000:01:00.0" }] }] });
  const card = await plug(world, pciDevice({ address: "0000:01:00.0" }));
  await world.control.release(card.id);
  expect(await failure(world.control.attach(card.id, "work", "guest"))).toBe("not_allowed");
  await world.control.detach(card.id, "guest");
  await world.control.prepareStart("work", "guest");
  await pass(60_000);
  expect(world.host.isOnHost(card)).toBe(true);
});
