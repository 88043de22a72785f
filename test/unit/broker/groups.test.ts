import { expect, test, vi } from "vitest";
import { Failure } from "../../../src/common/failure.ts";
import { blockDevice, pciDevice } from "../../fakes/devices.ts";
import { pass, plug, recordMoves, restart, useWorlds, VMS } from "./support.ts";

const open = useWorlds();
const ADDRESS = "0000:01:00.0";
const rule = (options = {}) => ({ targetVm: "work", allow: [{ address: ADDRESS }], ...options });

async function withCards(config, arrange = (_world) => {}) {
  const card = pciDevice({ address: ADDRESS });
  const sibling = pciDevice({ address: "0000:01:00.1", deviceId: "2668" });
  const before = (world) => {
    world.plug(card);
    world.plug(sibling);
    arrange(world);
  };
  const world = await open(config, { before });
  return { world, card, sibling, taken: () => [...world.host.taken.keys()] };
}

test("a whole group leaves the host, and only the matched card enters the VM", async () => {
  const { world, card, sibling, taken } = await withCards({ pciPassthrough: [rule()] });
  expect(taken()).toEqual([card.id, sibling.id]);
  expect(world.vm("work").holds()).toEqual([card.id]);
  expect(world.view(sibling).state).toBe("isolated");
});

test("when one member finds no port, the others come back out and return to the host", async () => {
  const { world, card, sibling, taken } = await withCards(
    { pciPassthrough: [rule({ pciIommuAddAll: true })] },
    (initial) => {
      initial.vm("work").capacity = 1;
    },
  );
  await pass(60_000);
  expect(world.vm("work").holds()).toEqual([]);
  expect(taken()).toEqual([]);
  expect(world.view(card)).toMatchObject({ state: "failed", reason: expect.stringContaining(sibling.label) });
});

test("a group whose member cannot be unbound is rolled back, and left in peace after three tries", async () => {
  const { world, sibling, taken } = await withCards({ pciPassthrough: [rule()] }, (initial) =>
    initial.vm("work").stop(),
  );
  world.host.failingTakes.set(sibling.id, 100);
  world.vm("work").start();
  await pass(60_000);
  expect(taken()).toEqual([]);
  expect(world.host.failingTakes.get(sibling.id)).toBe(97);
  expect(vi.getTimerCount()).toBe(0);
});

test("a card stays off the host after a detach, a VM's end and a restart, until it is released", async () => {
  const { world, card, sibling, taken } = await withCards({ pciPassthrough: [rule()] });
  await world.control.detach(card.id);
  world.vm("work").stop();
  await restart(world);
  expect(taken()).toEqual([card.id, sibling.id]);

  await world.control.release(card.id);
  world.vm("work").start();
  await restart(world);
  expect(taken()).toEqual([]);
  expect(world.view(card).state).toBe("host");
});

test.each([
  ["detach", true],
  ["release", false],
])("after a %s and a boot, the card leaves the host with its VM's start: %s", async (action, leaves) => {
  const before = await withCards({ pciPassthrough: [rule()] });
  await before.world.control[action](before.card.id);
  const { world, card } = await withCards({ pciPassthrough: [rule()] }, (initial) => {
    initial.files = before.world.files;
    initial.vm("work").stop();
  });
  expect(world.host.isOnHost(card)).toBe(true);
  world.vm("work").start();
  await pass();
  expect([world.host.isOnHost(card), world.vm("work").holds()]).toEqual([!leaves, []]);
});

test("a card that has left its VM returns to the host when its rule goes", async () => {
  const { world, card } = await withCards({ pciPassthrough: [rule()] });
  world.vm("work").stop();
  await pass();
  expect(world.host.isOnHost(card)).toBe(false);
  await world.reload({ vms: VMS });
  await pass();
  expect(world.host.isOnHost(card)).toBe(true);
});

test("a card that the guest will not let go stays attached, and reaches no second VM", async () => {
  const { world, card } = await withCards({ pciPassthrough: [rule()] });
  world.vm("work").stubborn = true;
  await world.reload({ vms: VMS, pciPassthrough: [rule({ targetVm: "play" })] });
  await pass(60_000);
  expect(world.view(card)).toMatchObject({
    state: "attached",
    vm: "work",
    reason: expect.stringContaining("not let go"),
  });
  expect(world.vm("play").holds()).toEqual([]);
  world.vm("work").stop();
  await pass();
  expect(world.vm("play").holds()).toEqual([card.id]);
});

test("cards reserved for a VM that then starts with them are adopted", async () => {
  const { world, card, sibling, taken } = await withCards({ pciPassthrough: [rule()] }, (initial) =>
    initial.vm("work").stop(),
  );
  expect(taken()).toEqual([]);
  await world.control.prepareStart("work");
  await restart(world, { attachConnected: false });
  expect(taken()).toEqual([card.id, sibling.id]);

  const moves = recordMoves(world);
  world.vm("work").start([card]);
  await pass();
  expect(world.view(card)).toMatchObject({ state: "attached", vm: "work" });
  expect(moves).toEqual([]);
});

test("a reservation that fails says so and takes nothing", async () => {
  const { world, sibling, taken } = await withCards({ pciPassthrough: [rule()] }, (initial) =>
    initial.vm("work").stop(),
  );
  world.host.failingTakes.set(sibling.id, 1);
  await expect(world.control.prepareStart("work")).rejects.toThrow(sibling.label);
  expect(taken()).toEqual([]);
});

test("an isolated card is taken at the start although its VM is down, and cannot be released", async () => {
  const config = { pciPassthrough: [rule()], isolatedPciDevices: [ADDRESS] };
  const { world, card, taken } = await withCards(config, (initial) => initial.vm("work").stop());
  expect(taken()).toContain(card.id);
  await expect(world.control.release(card.id)).rejects.toMatchObject({ code: "not_allowed" });
});

test("a guest that is still booting does not make the card bounce back to the host", async () => {
  const changes = [];
  const { world, card } = await withCards({ pciPassthrough: [rule()] }, (initial) => {
    initial.vm("work").refusals = Array.from({ length: 6 }, () => new Failure("vm_not_ready", "no slot yet"));
    initial.host.observe = (change) => changes.push(change);
  });
  await pass(30_000);
  expect(world.vm("work").holds()).toEqual([card.id]);
  expect(changes).toEqual(["take", "take"]);
});

test("a disk is refused while one of its partitions is given out, and gets its turn afterwards", async () => {
  const partitions = { targetVm: "work", allow: [{ label: "SHARE" }] };
  const world = await open({ blockPassthrough: [partitions, { targetVm: "play", allow: [{ uuid: "1234-abcd" }] }] });
  const partition = await plug(world, blockDevice({ partition: 1, fsLabel: "SHARE" }));
  const disk = await plug(world, blockDevice({ fsUuid: "1234-abcd" }));
  expect(world.view(disk)).toMatchObject({ state: "failed", reason: expect.stringContaining("overlaps /dev/sdb1") });

  await world.control.detach(partition.id);
  await pass(1000);
  expect(world.vm("play").holds()).toEqual([disk.id]);
  await expect(world.control.attach(partition.id, "work")).rejects.toMatchObject({ code: "in_use" });
});

test("a partition gets its turn when a VM that had its disk restarts with another device in its place", async () => {
  const world = await open({ blockPassthrough: [{ targetVm: "work", allow: [{ label: "SHARE" }] }] });
  const [work, play] = [world.vm("work"), world.vm("play")];
  work.stop();
  const disk = await plug(world, blockDevice());
  const partition = await plug(world, blockDevice({ partition: 1, fsLabel: "SHARE" }));
  const other = await plug(world, blockDevice({ disk: "sdc" }));
  const restartWith = (device) => {
    play.stop();
    play.running = true;
    play.addByHand(device);
    return pass(1000);
  };
  await restartWith(disk);
  work.start();
  await pass(1000);
  expect(work.holds()).toEqual([]);

  await restartWith(other);
  expect(work.holds()).toEqual([partition.id]);
});

test("a slow hook of one partition does not hold up the next", async () => {
  const slow = { targetVm: "work", hook: "/bin/hook", allow: [{ label: "SLOW" }] };
  const world = await open({ blockPassthrough: [slow, { targetVm: "play", allow: [{ label: "QUICK" }] }] });
  world.hook = () => new Promise(() => {});
  await plug(world, blockDevice({ partition: 1, fsLabel: "SLOW" }));
  const quick = await plug(world, blockDevice({ partition: 2, fsLabel: "QUICK" }));
  expect(world.vm("play").holds()).toEqual([quick.id]);
});
