import { expect, test } from "vitest";
import { Failure } from "../../../src/common/failure.ts";
import {
  CAMERAS,
  camera,
  pass,
  plug,
  READERS,
  reader,
  recordMoves,
  restart,
  STICKS,
  stick,
  useWorlds,
} from "./support.ts";

const open = useWorlds();
const config = { usbPassthrough: [CAMERAS, STICKS, READERS] };

async function cameraIn(world, vm, facts = {}) {
  const device = await plug(world, camera(facts));
  await world.control.attach(device.id, vm);
  return device;
}

test("with allowedVms a plug waits for the user, and a start takes the remembered VM", async () => {
  const world = await open(config);
  world.unplug(await cameraIn(world, "play"));
  const device = await plug(world, camera());
  expect(world.view(device)).toMatchObject({ state: "choosing", vm: null });
  expect(world.events.at(-1)).toEqual({ type: "select_vm", device, vms: ["work", "play"] });
  await restart(world);
  expect(world.vm("play").holds()).toEqual([device.id]);
});

test("with rememberChoice a plug is asked about only the first time", async () => {
  const world = await open({ usbPassthrough: [{ ...CAMERAS, rememberChoice: true }] });
  world.unplug(await cameraIn(world, "play"));
  const device = await plug(world, camera());
  expect(world.vm("play").holds()).toEqual([device.id]);
});

test("a move leaves one VM before it enters the other", async () => {
  const world = await open(config);
  const device = await cameraIn(world, "work");
  const moves = recordMoves(world);
  await world.control.attach(device.id, "play");
  expect(moves).toEqual(["detach work", "attach play"]);
});

test.each([
  ["work", "not_allowed"],
  ["nowhere", "unknown_vm"],
])("an attach to %s is refused as %s", async (vm, code) => {
  const world = await open(config);
  const device = await plug(world, stick());
  await expect(world.control.attach(device.id, vm)).rejects.toMatchObject({ code });
  expect(world.vm("play").holds()).toEqual([device.id]);
});

test("a move to a VM that is down changes nothing, and one that is refused is undone", async () => {
  const world = await open(config);
  const device = await cameraIn(world, "work");
  const moves = recordMoves(world);
  world.vm("play").running = false;
  await expect(world.control.attach(device.id, "play")).rejects.toMatchObject({ code: "vm_down" });
  expect(moves).toEqual([]);

  world.vm("play").start();
  world.vm("play").refusals = [new Failure("no_free_port", "add a controller")];
  await expect(world.control.attach(device.id, "play")).rejects.toMatchObject({ code: "no_free_port" });
  await restart(world);
  expect(world.vm("work").holds()).toEqual([device.id]);
  expect(JSON.parse(world.files.choices).selected_vms).toEqual({ [device.identity]: "work" });
});

test("a detached camera never returns by itself", async () => {
  const world = await open({ usbPassthrough: [{ ...CAMERAS, rememberChoice: true }] });
  let device = await cameraIn(world, "work");
  await world.control.detach(device.id);
  const moves = recordMoves(world);

  world.unplug(device);
  device = await plug(world, camera({ sysName: "1-7" }));
  await world.control.suspend([device.id]);
  await world.control.resume([device.id]);
  world.vm("work").stop();
  world.vm("work").start();
  await restart(world);
  await pass(60_000);
  expect(moves).toEqual([]);
  expect(world.view(device)).toMatchObject({ state: "detached", detached: true });

  await world.control.attach(device.id, null);
  expect(moves).toEqual(["attach work"]);
});

test("detaching one of two identical sticks leaves the other alone, wherever it is plugged next", async () => {
  const world = await open(config);
  const detached = await plug(world, stick({ sysName: "1-3" }));
  const other = await plug(world, stick({ sysName: "1-4" }));
  await world.control.detach(detached.id);
  await restart(world);
  expect(world.vm("play").holds()).toEqual([other.id]);

  world.unplug(other);
  const moved = await plug(world, stick({ sysName: "1-5" }));
  world.unplug(detached);
  await plug(world, stick({ sysName: "1-3" }));
  expect(world.vm("play").holds()).toEqual([moved.id]);
});

test("a twin that is taken for the detached stick does not free the real one", async () => {
  const world = await open(config);
  const detached = await plug(world, stick({ sysName: "1-3" }));
  await world.control.detach(detached.id);
  world.unplug(detached);
  const twin = await plug(world, stick({ sysName: "1-4" }));
  await plug(world, stick({ sysName: "1-3" }));
  expect(world.vm("play").holds()).toEqual([]);
  await world.control.attach(twin.id, null);
  expect(world.vm("play").holds()).toEqual([twin.id]);
});

test("an attach ends the detach for every socket that the stick has been in", async () => {
  const world = await open(config);
  const first = await plug(world, stick({ sysName: "1-3" }));
  await world.control.detach(first.id);
  world.unplug(first);
  const moved = await plug(world, stick({ sysName: "1-4" }));
  await world.control.attach(moved.id, null);
  world.unplug(moved);
  const back = await plug(world, stick({ sysName: "1-3" }));
  expect(world.vm("play").holds()).toEqual([back.id]);
});

test("a detach from a frozen VM says that it failed, and is carried out after the thaw", async () => {
  const world = await open(config);
  const device = await plug(world, stick());
  world.vm("play").freeze();
  const refused = expect(world.control.detach(device.id)).rejects.toMatchObject({ code: "vm_unresponsive" });
  await pass(1000);
  await refused;
  expect(world.view(device)).toMatchObject({ state: "attached", vm: "play" });
  world.vm("play").thaw();
  await pass(5000);
  expect(world.view(device)).toMatchObject({ state: "detached", vm: null });
});

test("a detach overtakes an attach that is still waiting for its VM", async () => {
  const world = await open(config);
  const device = await plug(world, camera());
  const moves = recordMoves(world);
  world.vm("work").freeze();
  const overtaken = expect(world.control.attach(device.id, "work")).rejects.toMatchObject({ code: "superseded" });
  await pass();
  await world.control.detach(device.id);
  world.vm("work").thaw();
  await overtaken;
  await pass(5000);
  expect(moves).toEqual([]);
});

test("two requests for the same thing both succeed", async () => {
  const world = await open(config);
  const { id } = await plug(world, camera());
  await Promise.all([world.control.attach(id, "play"), world.control.attach(id, "play")]);
  await world.control.suspend([id]);
  await Promise.all([world.control.resume([id]), world.control.resume([id])]);
  expect(world.vm("play").holds()).toEqual([id]);
});

test("a stick that the host had mounted at first still waits for the user's pick", async () => {
  const world = await open({ usbPassthrough: [{ allowedVms: ["work", "play"], allow: STICKS.allow }] });
  const device = stick();
  world.host.protect(device, "it backs /media/stick");
  await plug(world, device);
  world.host.protect(device, null);
  await pass();
  expect(world.view(device)).toMatchObject({ state: "choosing", target: null, defaultVm: "work" });
});

test("on a full disk an attach changes nothing, and a detach works but says that it is not saved yet", async () => {
  const world = await open(config);
  const device = await cameraIn(world, "work");
  world.diskFull = true;
  await expect(world.control.attach(device.id, "play")).rejects.toMatchObject({ code: "state_error" });
  expect(world.vm("work").holds()).toEqual([device.id]);
  await expect(world.control.detach(device.id)).rejects.toThrow("will be saved once the disk has room");
  expect(world.vm("work").holds()).toEqual([]);
});

test("a resume brings back what was suspended, and says so when it cannot", async () => {
  const world = await open(config);
  const device = await plug(world, reader());
  await world.control.suspend([device.id]);
  await restart(world);
  expect(world.view(device)).toMatchObject({ state: "suspended", vm: null, detached: false });
  world.vm("play").refusals = [new Failure("vm_refused", "it is busy")];
  await expect(world.control.resume([device.id])).rejects.toThrow("it is busy");
  await world.control.resume([device.id]);
  expect(world.vm("play").holds()).toEqual([device.id]);
});

test("restarting a VM ends the suspension of its devices", async () => {
  const world = await open(config);
  const device = await plug(world, reader());
  await world.control.suspend([device.id]);
  world.vm("play").stop();
  await pass();
  world.vm("play").start();
  await pass();
  expect(world.vm("play").holds()).toEqual([device.id]);
});

test.each([
  ["was suspended", (world, device) => world.control.suspend([device.id])],
  ["slept with the host", (world) => world.host.wake()],
])("a camera that %s and enumerates again returns to its VM unasked", async (_, sleep) => {
  const world = await open(config);
  const before = await cameraIn(world, "play");
  await sleep(world, before);
  world.unplug(before);
  const after = await plug(world, camera());
  expect(world.vm("play").holds()).toEqual([after.id]);
});
