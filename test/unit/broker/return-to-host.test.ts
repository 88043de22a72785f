import { expect, test, vi } from "vitest";
import { pciDevice } from "../../fakes/devices.ts";
import { pass, restart, useWorlds } from "./support.ts";

const open = useWorlds();

async function withCard(options = {}) {
  const card = pciDevice({ address: "0000:01:00.0" });
  const sound = pciDevice({ address: "0000:01:00.1", deviceId: "2668" });
  const rule = { targetVm: "work", returnToHost: true, hook: "/hook", allow: [{ address: card.address }], ...options };
  const before = (initial) => {
    initial.vm("work").stop();
    initial.plug(card);
    initial.plug(sound);
  };
  const world = await open({ pciPassthrough: [rule] }, { before });
  const taken = () => world.host.taken.size;
  const calls = [];
  world.hook = async ({ action }) => void calls.push(`${action} ${taken()}`);
  return { world, card, sound, taken, calls, vm: world.vm("work") };
}

test.each([{}, { pciIommuAddAll: true }])("the whole group is back before unprepare runs, with %j", async (options) => {
  const { world, card, taken, calls, vm } = await withCard(options);
  expect(world.view(card)).toMatchObject({ state: "host", reason: expect.stringContaining("returnToHost") });
  vm.start();
  await pass();
  expect(world.view(card).state).toBe("attached");
  vm.stop();
  await pass();
  expect(calls).toEqual(["prepare 0", "add 2", "remove 2", "unprepare 0"]);
  expect(taken()).toBe(0);
});

test("a card that was reserved outlasts a restart of the daemon, and returns if its VM never appears", async () => {
  const { world, taken, calls } = await withCard();
  await world.control.prepareStart("work");
  await restart(world);
  await pass(20_000);
  expect(taken()).toBe(2);
  await pass(15_000);
  expect(taken()).toBe(0);
  expect(calls).toEqual(["prepare 0", "unprepare 0"]);
});

test("a VM whose start nobody has announced yet keeps its card past the timeout", async () => {
  const { world, card, calls, vm } = await withCard();
  await world.control.beforeStart("work");
  vi.spyOn(vm, "hint").mockImplementation(() => {});
  vm.start([card]);
  await pass(29_000);
  expect(world.view(card).state).toBe("waiting");
  await pass(2000);
  expect(world.view(card).state).toBe("attached");
  expect(calls).toEqual(["prepare 0"]);
});

test("a start that cannot have the whole group fails after one try, and the host keeps all of it", async () => {
  const { world, sound, taken, calls } = await withCard();
  world.host.failingTakes.set(sound.id, 100);
  const record = world.hook;
  world.hook = (call) => record(call).then(() => new Promise((resolve) => setTimeout(resolve, 1000)));
  const refused = expect(world.control.beforeStart("work")).rejects.toThrow("its driver does not let go");
  await Promise.all([refused, pass(60_000)]);
  expect(taken()).toBe(0);
  expect(calls).toEqual(["prepare 0", "unprepare 0"]);
});

test("a hypervisor's hook is served while that hypervisor answers nothing", async () => {
  const { world, card, taken, vm } = await withCard();
  vm.start();
  await pass();
  vm.freeze();
  await world.control.afterStop("work");
  expect(taken()).toBe(0);
  await world.control.beforeStart("work");
  expect(taken()).toBe(2);
  expect(world.view(card).vm).toBeNull();
});

test("a card returns whose VM ended while no daemon ran", async () => {
  const { world, taken, calls, vm } = await withCard();
  vm.start();
  await pass();
  world.close();
  vm.stop();
  await Promise.all([world.start(), pass(1000)]);
  expect(taken()).toBe(0);
  expect(calls.at(-1)).toBe("unprepare 0");
});

test("with sameSlot, function 0 is plugged last", async () => {
  const { card, sound, vm } = await withCard({ pciIommuAddAll: true, sameSlot: true });
  vm.start();
  await pass();
  expect(vm.holds()).toEqual([sound.id, card.id]);
});
