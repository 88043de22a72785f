import { describe, expect, test, vi } from "vitest";
import { Failure } from "../../../src/common/failure.ts";
import { blockDevice, pciDevice } from "../../fakes/devices.ts";
import { CAMERAS, camera, KEYBOARDS, keyboard, pass, plug, recordMoves, restart, useWorlds, VMS } from "./support.ts";

const open = useWorlds();
const config = { usbPassthrough: [KEYBOARDS, CAMERAS] };
const SOON = 3000;

async function withKeyboard(options) {
  const world = await open(config, options);
  const device = await plug(world, keyboard());
  await pass(SOON);
  return { world, device, work: world.vm("work"), moves: recordMoves(world) };
}

describe("a restored VM's disk that cannot be kept from the host", () => {
  async function withFullRuntimeDir() {
    const world = await open({ blockPassthrough: [{ targetVm: "work", allow: [{ label: "SHARE" }] }] });
    const disk = await plug(world, blockDevice({ fsLabel: "SHARE" }));
    const restore = world.vm("work").save();
    await pass(SOON);
    world.host.runtimeDirFull = true;
    restore();
    await pass(SOON);
    return { world, disk };
  }

  test("says so, and is tried again until that works", async () => {
    const { world, disk } = await withFullRuntimeDir();
    const caveat = "it cannot be kept from the host: no space left in runtimeDir";
    expect(world.view(disk)).toMatchObject({ state: "attached", reason: expect.stringContaining(caveat) });

    world.host.runtimeDirFull = false;
    await pass(10_000);
    expect(world.host.taken.has(disk.id)).toBe(true);
    expect(world.view(disk).reason).not.toContain(caveat);
    expect(world.log.lines.filter((line) => line.includes("Cannot keep"))).toHaveLength(1);
    expect(vi.getTimerCount()).toBe(0);
  });

  test("can still be detached", async () => {
    const { world, disk } = await withFullRuntimeDir();
    await world.control.detach(disk.id);
    expect([world.view(disk).state, world.vm("work").holds()]).toEqual(["detached", []]);
  });
});

describe("a device that its VM lists but does not have", () => {
  test("is attached again after a revert that nothing announces, and then nothing is polled", async () => {
    const { world, device, work, moves } = await withKeyboard();
    work.revert();
    await pass(SOON);
    expect([moves, work.holds()]).toEqual([["detach work", "attach work"], [device.id]]);
    expect(world.view(device).state).toBe("attached");
    expect(vi.getTimerCount()).toBe(0);
  });

  test("waits after a restore if a host program has claimed it meanwhile", async () => {
    const { world, device, work } = await withKeyboard();
    const restore = work.save();
    await pass(SOON);
    const quit = world.host.claim(device);
    restore();
    await pass(SOON);
    expect(world.view(device)).toMatchObject({ state: "waiting", vm: null, reason: expect.stringContaining("adb") });
    quit();
    await pass(10_000);
    expect(work.holds()).toEqual([device.id]);
  });

  test("stays in the VM that got it while the first was saved", async () => {
    const world = await open(config, { before: (initial) => initial.plug(camera()) });
    const [device] = world.host.devices.values();
    const restore = world.vm("work").save();
    await Promise.all([world.control.attach(device.id, "play", "host"), pass(SOON)]);
    restore();
    await pass(SOON);
    expect([world.vm("work").entries, world.vm("play").holds()]).toEqual([[], [device.id]]);
  });

  test("goes back to the host although the hypervisor does not answer", async () => {
    const { world, device, work } = await withKeyboard({
      before: (initial) => (initial.vm("work").leavesDriversAlone = true),
    });
    work.freeze();
    work.revert();
    await pass(SOON);
    expect(world.view(device)).toMatchObject({ state: "waiting", vm: null });
    expect(world.host.hasDriver(device)).toBe(true);
  });

  test("is not put back for ever, but again on request", async () => {
    const { world, device, work, moves } = await withKeyboard();
    for (let round = 0; round < 20; round++) {
      work.revert();
      work.hint();
      await pass(SOON);
    }
    expect(moves.filter((move) => move === "attach work")).toHaveLength(4);
    expect(world.view(device)).toMatchObject({ state: "failed", reason: expect.stringContaining("keeps losing") });
    expect([world.host.hasDriver(device), vi.getTimerCount()]).toEqual([true, 0]);
    await world.control.attach(device.id, "work", "host");
    expect(work.holds()).toEqual([device.id]);
  });

  test("is put back every time when the losses are far apart", async () => {
    const { device, work } = await withKeyboard();
    for (let round = 0; round < 10; round++) {
      work.revert();
      await pass(30_000);
    }
    expect(work.holds()).toEqual([device.id]);
  });

  test("is noticed for a card too, when a host driver has it", async () => {
    const card = pciDevice();
    const pciPassthrough = [{ targetVm: "work", allow: [{ address: card.address }] }];
    const world = await open({ pciPassthrough }, { before: (initial) => initial.plug(card) });
    const moves = recordMoves(world);
    world.vm("work").entries[0].closed = true;
    world.host.taken.delete(card.id);
    world.host.useChanged(card.id);
    await pass(SOON);
    expect([moves, world.host.hasDriver(card)]).toEqual([["detach work", "attach work"], false]);
  });
});

test("a program that keeps opening a device in a VM does not make the daemon ask the hypervisor each time", async () => {
  const { world, device, work } = await withKeyboard();
  world.host.useChanged(device.id);
  await pass(SOON);
  work.freeze();
  world.host.useChanged(device.id);
  await pass(SOON);
  expect(world.control.vms()[0].state).toBe("running");
});

test("a VM that leaves the host's drivers alone gets its device without them, and they return with it", async () => {
  const before = (initial) => Object.assign(initial.vm("work"), { leavesDriversAlone: true, guestIsUp: false });
  const { world, device, work, moves } = await withKeyboard({ before });
  expect(world.host.hasDriver(device)).toBe(false);
  work.hint();
  await pass(60_000);
  expect(moves).toEqual([]);
  await world.control.detach(device.id, "host");
  expect(world.host.hasDriver(device)).toBe(true);
});

test("a device that somebody else put in a VM gets its drivers when that VM is killed", async () => {
  const world = await open({ usbPassthrough: [CAMERAS] });
  const device = await plug(world, keyboard());
  world.vm("work").addByHand(device);
  await pass(SOON);
  expect(world.host.hasDriver(device)).toBe(false);
  world.vm("work").stop();
  await pass(SOON);
  expect(world.host.hasDriver(device)).toBe(true);
});

test("a device that no VM has had keeps the drivers that its owner gave it", async () => {
  const world = await open({ usbPassthrough: [CAMERAS] });
  const device = await plug(world, keyboard());
  world.host.unbound.add(device.id);
  await restart(world);
  await world.reload({ vms: VMS });
  await pass(SOON);
  expect(world.host.hasDriver(device)).toBe(false);
});

describe("a suspension", () => {
  test.each(["runs", "is down"])(
    "ends with a restart of its VM that goes unseen while the daemon %s",
    async (state) => {
      const { world, device, work } = await withKeyboard();
      await world.control.suspend([device.id], "host");
      if (state === "is down") world.close();
      work.stop();
      work.start();
      await (state === "is down" ? restart(world) : pass(SOON));
      expect(work.holds()).toEqual([device.id]);
    },
  );

  test("outlives a restart of the daemon alone", async () => {
    const { world, device } = await withKeyboard();
    await world.control.suspend([device.id], "host");
    await restart(world);
    expect(world.view(device).state).toBe("suspended");
  });
});

describe("a device that a host program has claimed", () => {
  const hooked = { usbPassthrough: [{ ...KEYBOARDS, hook: "/bin/hook" }] };
  const withClaim = async (rules, hook = (_call, _quit) => {}) => {
    const device = keyboard();
    let quit = () => {};
    const world = await open(rules, {
      before: (initial) => {
        quit = initial.host.claim(initial.plug(device));
        initial.hook = async (call) => hook(call, quit);
      },
    });
    return { world, device, quit };
  };

  test("waits without running its hook again, however long that takes", async () => {
    const { world, device, quit } = await withClaim(hooked);
    await pass(120_000);
    expect(world.view(device)).toMatchObject({ state: "waiting", reason: expect.stringMatching(/adb \(pid \d+\)/) });
    expect(world.hookCalls.map(({ action }) => action)).toEqual(["prepare", "unprepare"]);
    expect(world.events.filter(({ type }) => type === "attach_failed")).toEqual([]);
    quit();
    await pass(6000);
    expect([world.vm("work").holds(), vi.getTimerCount()]).toEqual([[device.id], 0]);
  });

  test("goes at once if its hook stops the program", async () => {
    const { world, device } = await withClaim(hooked, ({ action }, quit) => action === "prepare" && quit());
    expect(world.vm("work").holds()).toEqual([device.id]);
  });
});

test("a card whose group another program has open waits for it, beyond the usual three tries", async () => {
  const card = pciDevice();
  const world = await open({ pciPassthrough: [{ targetVm: "work", allow: [{ address: card.address }] }] });
  const busy = new Failure("vm_refused", "failed to open /dev/vfio/1: Device or resource busy");
  const other = world.host.addProcess({ program: "qemu", has: (id) => id === card.id, claims: () => false });
  world.vm("work").refusals = Array(8).fill(busy);
  await plug(world, card);
  await pass(SOON);
  expect(world.view(card)).toMatchObject({ state: "waiting", reason: expect.stringContaining(`(pid ${other.pid})`) });
  await pass(60_000);
  expect(world.vm("work").holds()).toEqual([card.id]);
});

describe("a device that is in a VM when the daemon first starts", () => {
  const inVm = (name, device) => (initial) => {
    initial.vm(name).start();
    initial.vm(name).guestIsUp = false;
    initial.vm(name).addByHand(initial.plug(device));
    initial.vm(name).freeze();
  };

  test.each([
    ["does not answer", "play"],
    ["is not in the config", "stranger"],
  ])("goes to no other if that VM %s", async (_, name) => {
    const device = camera();
    const world = await open(config);
    world.close();
    inVm(name, device)(world);
    await restart(world);
    await pass(60_000);
    expect([world.vm("work").entries, world.view(device).state]).toEqual([[], "waiting"]);
    world.vm(name).stop();
    await pass(10_000);
    expect(world.vm("work").holds()).toEqual([device.id]);
  });

  test("is not blocked while that VM is silent, unlike one that has a host driver", async () => {
    const [held, free] = [camera(), camera({ sysName: "1-4" })];
    const world = await open(config);
    world.close();
    inVm("play", held)(world);
    world.plug(free);
    const usbAuthorization = { enable: true, deauthorizeUnmatched: true };
    await world.reload({ vms: VMS, usbPassthrough: [{ targetVm: "play", allow: CAMERAS.allow }], usbAuthorization });
    await restart(world);
    await pass(SOON);
    expect([held, free].map(({ id }) => world.host.authorized.has(id))).toEqual([true, false]);
  });
});
