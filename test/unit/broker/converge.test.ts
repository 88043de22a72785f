import { expect, test, vi } from "vitest";
import { CostlyRefusal, Failure } from "../../../src/common/failure.ts";
import { blockDevice } from "../../fakes/devices.ts";
import {
  KEYBOARDS,
  keyboard,
  pass,
  plug,
  READERS,
  reader,
  recordMoves,
  restart,
  STICKS,
  stick,
  useWorlds,
  VMS,
} from "./support.ts";

const open = useWorlds();
const config = { usbPassthrough: [KEYBOARDS, STICKS, READERS] };

test("a plugged device goes to its VM, and its entry goes with the unplug", async () => {
  const world = await open(config);
  const device = await plug(world, keyboard());
  expect(world.vm("work").holds()).toEqual([device.id]);
  expect(world.view(device)).toMatchObject({ state: "attached", vm: "work" });

  world.unplug(device);
  await pass();
  expect(world.vm("work").entries).toEqual([]);
  expect(world.host.taken.size).toBe(0);
  const told = world.events.map(({ type }) => type).filter((type) => !type.endsWith("_state"));
  expect(told).toEqual(["connected", "attached", "detached", "disconnected"]);
});

test("a device waits for its VM with no timer running, and follows it through a restart", async () => {
  const world = await open(config, { before: (initial) => initial.vm("work").stop() });
  const moves = recordMoves(world);
  const device = await plug(world, keyboard());
  await pass(60_000);
  expect(world.view(device)).toMatchObject({ state: "waiting", reason: "work is not running" });
  expect(vi.getTimerCount()).toBe(0);

  world.vm("work").start();
  await pass();
  world.vm("work").stop();
  world.vm("work").start();
  await pass();
  expect(moves).toEqual(["attach work", "attach work"]);
  expect(world.vm("work").holds()).toEqual([device.id]);
});

test("a VM that accepts only some seconds after its socket appeared still gets its device, once", async () => {
  const world = await open(config, { before: (initial) => initial.vm("work").stop() });
  const moves = recordMoves(world);
  await plug(world, keyboard());
  await pass(600_000);
  world.vm("work").hint();
  await pass(2000);
  world.vm("work").running = true;
  await pass(5000);
  expect(moves).toEqual(["attach work"]);
});

test("a frozen VM delays no other, not even the next device in the same port", async () => {
  const world = await open(config);
  world.vm("work").freeze();
  world.unplug(await plug(world, keyboard()));
  const next = await plug(world, stick({ sysName: "1-1" }));
  expect(world.vm("play").holds()).toEqual([next.id]);
});

test("an attach that timed out keeps the device from any other VM until the first one answers", async () => {
  const world = await open(config);
  world.vm("work").freeze();
  const device = await plug(world, keyboard());
  await pass(1000);
  await world.reload({ vms: VMS, usbPassthrough: [{ ...KEYBOARDS, targetVm: "play" }] });
  await restart(world);
  await pass(20_000);
  expect(world.vm("play").holds()).toEqual([]);
  expect(world.view(device)).toMatchObject({
    state: "waiting",
    reason: expect.stringContaining("work does not answer"),
  });

  const moves = recordMoves(world);
  world.vm("work").thaw();
  await pass(5000);
  expect(moves).toEqual(["attach work", "detach work", "attach play"]);
});

test.each([true, false])("a restart adopts what is live and removes what is dead (-a: %s)", async (attachConnected) => {
  const world = await open(config);
  const staying = await plug(world, keyboard());
  const leaving = await plug(world, stick());
  world.close();
  world.unplug(leaving);
  const newcomer = world.plug(stick({ sysName: "1-4" }));
  const moves = recordMoves(world);
  await restart(world, { attachConnected });

  expect(world.view(staying)).toMatchObject({ state: "attached", vm: "work" });
  expect(moves).toEqual(attachConnected ? ["detach play", "attach play"] : ["detach play"]);
  expect(world.view(newcomer).state).toBe(attachConnected ? "attached" : "host");
  world.vm("work").stop();
  world.vm("work").start();
  await pass();
  expect(world.vm("work").holds()).toEqual([staying.id]);
});

test("a reload moves only the devices whose verdict changed", async () => {
  const world = await open(config);
  await plug(world, keyboard());
  await plug(world, reader());
  const moves = recordMoves(world);
  await world.reload({ vms: VMS, usbPassthrough: [{ ...READERS, targetVm: "work" }, KEYBOARDS] });
  await pass();
  expect(moves).toEqual(["detach play", "attach work"]);
});

test("a VM that leaves the config is emptied, also when the daemon was down for the change", async () => {
  const world = await open(config);
  const device = await plug(world, reader());
  world.close();
  await world.reload({ vms: [VMS[0]], usbPassthrough: [KEYBOARDS] });
  await restart(world);
  expect(world.vm("play").entries).toEqual([]);
  expect(world.host.isOnHost(device)).toBe(true);
});

test("a stick stays in a VM that leaves the config, until a detach names it", async () => {
  const world = await open(config);
  const device = await plug(world, stick());
  world.close();
  await world.reload({ vms: [VMS[0]], usbPassthrough: [KEYBOARDS] });
  await restart(world);
  expect(world.vm("play").holds()).toEqual([device.id]);
  await world.control.detach(device.id);
  expect([world.vm("play").entries, world.host.isOnHost(device)]).toEqual([[], true]);
});

test("a device that somebody else put in another VM is left there, and given to no second one", async () => {
  const device = keyboard();
  const world = await open(config, { before: (initial) => initial.vm("play").addByHand(initial.plug(device)) });
  expect(world.vm("play").holds()).toEqual([device.id]);
  expect(world.vm("work").holds()).toEqual([]);
  expect(world.view(device).reason).toContain("somebody else");
});

test("a refusal is retried, and is logged once", async () => {
  const world = await open(config);
  world.vm("work").refusals = Array.from({ length: 8 }, () => new Failure("vm_refused", "it is busy"));
  const device = await plug(world, keyboard());
  expect(world.view(device)).toMatchObject({ state: "failed", reason: "it is busy", vm: null });
  await pass(30_000);
  expect(world.vm("work").holds()).toEqual([device.id]);
  expect(world.log.lines.filter((line) => line.includes("it is busy"))).toHaveLength(1);
});

test("a refusal that costs the VM something is tried three times, and again on request", async () => {
  const world = await open(config);
  world.vm("work").refusals = Array.from({ length: 3 }, () => new CostlyRefusal("it cannot open it"));
  const device = await plug(world, keyboard());
  await pass(60_000);
  expect(world.view(device)).toMatchObject({ state: "failed", reason: "it cannot open it", vm: null });
  expect([world.vm("work").refusals, vi.getTimerCount()]).toEqual([[], 0]);
  await world.control.attach(device.id, "work");
  expect(world.vm("work").holds()).toEqual([device.id]);
});

test("a device that found no port gets the next one that comes free, without polling", async () => {
  const world = await open(config);
  world.vm("work").capacity = 1;
  const first = await plug(world, keyboard());
  const second = await plug(world, keyboard({ sysName: "1-5" }));
  expect(world.view(second).state).toBe("failed");
  expect(vi.getTimerCount()).toBe(0);
  world.unplug(first);
  await pass(1000);
  expect(world.vm("work").holds()).toEqual([second.id]);
});

test("a storm of resets ends in one entry", async () => {
  const world = await open(config);
  let device = world.plug(keyboard());
  for (let resets = 0; resets < 50; resets++) {
    for (let turns = 0; turns < resets; turns++) await null;
    world.unplug(device);
    device = world.plug(keyboard());
  }
  await pass();
  expect(world.vm("work").entries.map((entry) => entry.device.id)).toEqual([device.id]);
});

test("what re-enumerates in a socket follows its predecessor, but only within the window", async () => {
  const accelerator = { targetVm: "play", follow: 10, allow: [{ vendorId: "1a6e" }] };
  const world = await open({ usbPassthrough: [accelerator, KEYBOARDS] });
  world.unplug(await plug(world, keyboard({ vendorId: "1a6e" })));
  const loaded = await plug(world, keyboard({ vendorId: "18d1" }));
  await pass(60_000);
  await restart(world);
  expect(world.vm("play").holds()).toEqual([loaded.id]);

  world.unplug(loaded);
  await pass(10_001);
  const late = await plug(world, keyboard({ vendorId: "18d1" }));
  expect(world.vm("work").holds()).toEqual([late.id]);
});

test("a disk that a rebooted VM has kept stays there, although that hold looked like the host's", async () => {
  const world = await open({ blockPassthrough: [{ targetVm: "play", allow: [{ partition: 0 }] }] });
  const disk = await plug(world, blockDevice({ partition: null }));
  expect(world.vm("play").holds()).toEqual([disk.id]);
  world.vm("play").stop();
  await pass();

  const moves = recordMoves(world);
  world.host.protections.set(disk.id, "it is in exclusive use");
  world.host.observe = (change) => change === "take" && world.host.protections.delete(disk.id);
  world.vm("play").start([disk]);
  await pass();
  expect(moves).toEqual([]);
  expect(world.view(disk)).toMatchObject({ state: "attached", vm: "play" });
});

test("a disk that the host uses moves only once it is idle", async () => {
  const device = stick();
  const world = await open(config, { before: ({ host }) => host.protect(host.plug(device), "it backs /home") });
  expect(world.view(device)).toMatchObject({ state: "host", reason: expect.stringContaining("/home") });
  await expect(world.control.attach(device.id, "play")).rejects.toMatchObject({ code: "protected" });
  world.host.protect(device, null);
  await pass();
  expect(world.vm("play").holds()).toEqual([device.id]);
});

test.each([
  ["chat", "there is no VM named chat"],
  ["WORK", 'there is no VM named WORK; did you mean "work"?'],
])("a device whose rule names the unknown VM %s waits, and goes to no later rule", async (targetVm, reason) => {
  const world = await open({ usbPassthrough: [{ ...KEYBOARDS, targetVm }, KEYBOARDS] });
  const device = await plug(world, keyboard());
  expect(world.view(device)).toMatchObject({ state: "waiting", reason });
  expect(world.vm("work").holds()).toEqual([]);
});
