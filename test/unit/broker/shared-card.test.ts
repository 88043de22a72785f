import { expect, test } from "vitest";
import { vmStarting } from "../../../src/api/actions/start-hook.ts";
import { pciDevice } from "../../fakes/devices.ts";
import { toConfig } from "../../fakes/world.ts";
import { pass, restart, useWorlds, VMS } from "./support.ts";

const open = useWorlds();
const [card, sound] = ["0", "1"].map((n) => pciDevice({ address: `0000:01:00.${n}`, deviceId: `266${n}` }));
const RULE = { allowedVms: ["work", "play"], returnToHost: true, hook: "/hook", allow: [{ address: card.address }] };

async function withCard(vms = VMS) {
  const before = (initial) => {
    for (const { name } of VMS) initial.vm(name).stop();
    for (const part of [card, sound]) initial.plug(part);
  };
  const world = await open({ vms, pciPassthrough: [RULE] }, { before });
  const start = async (name) => {
    await world.control.beforeStart(name);
    world.vm(name).start([card]);
    await pass();
  };
  const stop = async (name) => {
    world.vm(name).stop();
    await world.control.afterStop(name);
  };
  const calls = () => world.hookCalls.map(({ action, vm }) => `${action} ${vm}`);
  return { world, start, stop, calls };
}

test("the card goes to whichever VM starts, and is the host's in between", async () => {
  const { world, start, stop, calls } = await withCard();
  for (const name of ["play", "work", "play"]) {
    expect(world.view(card).state).toBe("host");
    await start(name);
    expect(world.view(card)).toMatchObject({ state: "attached", vm: name });
    await stop(name);
    await pass(4000);
    expect(world.host.taken.size).toBe(0);
    expect(calls().slice(-2)).toEqual([`prepare ${name}`, `unprepare ${name}`]);
  }
});

test.each(["runs", "is about to start"])("a second start is refused while the first VM %s", async (state) => {
  const { world, start, calls } = await withCard();
  await (state === "runs" ? start("play") : world.control.beforeStart("play"));
  const refused = expect(world.control.beforeStart("work")).rejects.toThrow(/play has .*0000:01:00.0; shut play down/);
  await Promise.all([refused, pass(16_000)]);
  await world.control.afterStop("work");
  expect(world.view(card).target).toBe("play");
  expect(world.host.taken.size).toBe(2);
  expect(calls()).toEqual(["prepare play"]);
});

test("of two starts at the same moment, one gets the card", async () => {
  const { world } = await withCard();
  const starts = Promise.allSettled(["play", "work"].map((name) => world.control.beforeStart(name)));
  await pass(16_000);
  expect((await starts).map(({ status }) => status)).toEqual(["fulfilled", "rejected"]);
});

test.each(["before", "after"])("the card passes straight on to a VM that starts just %s the end", async (when) => {
  const { world, start, stop, calls } = await withCard();
  await start("work");
  const early = when === "before" && start("play");
  await pass(5000);
  await stop("work");
  await pass(2000);
  await (early || start("play"));
  await pass(60_000);
  expect(world.view(card)).toMatchObject({ state: "attached", vm: "play" });
  expect(calls()).toEqual(["prepare work"]);
});

test("the second VM keeps the card through a restart of the daemon, before and after it appears", async () => {
  const { world, calls } = await withCard();
  await world.control.beforeStart("play");
  await restart(world);
  expect(world.view(card).target).toBe("play");
  world.vm("play").start([card]);
  await pass();
  world.vm("play").freeze();
  await restart(world);
  await pass(60_000);
  expect(world.host.taken.size).toBe(2);
  expect(calls()).toEqual(["prepare play"]);
});

// At boot, libvirt answers nobody until its autostart domains run.
test.each([200, 15_000])("a start does not wait for another VM that is silent for %i ms", async (timeoutMs) => {
  const { world } = await withCard();
  world.vm("work").timeoutMs = timeoutMs;
  world.vm("work").start();
  world.vm("work").freeze();
  await restart(world);
  await world.control.beforeStart("play");
  expect(world.view(card).target).toBe("play");
  expect(world.host.taken.size).toBe(2);
});

test.each([card, sound])("a domain that lists $address but is not in the rule is refused", async ({ address }) => {
  const { world, calls } = await withCard([...VMS, { name: "other", type: "libvirt" }]);
  const { control, log } = world;
  const call = {
    control,
    log,
    config: () => world.config,
    client: { name: "root" },
    access: {},
    history: { add() {} },
  };
  for (const domain of ["other", "unknown"]) {
    await expect(vmStarting(call, { domain, cards: [address] })).rejects.toThrow(
      new RegExp(`${domain} cannot have .*${address}, because pciPassthrough.0. keeps it for work or play`),
    );
    expect(log.lines.at(-1)).toContain(`list ${domain} in vms and in that rule's allowedVms`);
  }
  await vmStarting(call, { domain: "unknown", cards: ["0000:02:00.0"] });
  expect(calls()).toEqual([]);
});

test("the desktop stops before the hook and starts after it, once for two VMs and once for a failed start", async () => {
  const { world, start, stop } = await withCard();
  await world.reload({ vms: VMS, pciPassthrough: [{ ...RULE, stopDesktop: true }] });
  const steps = [];
  world.host.onEdge = (edge, { id }, options) => id === card.id && steps.push([edge, options?.stopsDesktop]);
  world.hook = async ({ action }) => void steps.push([action]);
  const round = [["begin", true], ["prepare"], ["unprepare"], ["end", undefined]];
  for (const name of ["work", "play"]) await start(name).then(() => stop(name));
  await pass(4000);
  expect(steps.splice(0)).toEqual(round);
  world.host.failingTakes.set(sound.id, 100);
  await Promise.all([expect(start("work")).rejects.toThrow("does not let go"), pass(60_000)]);
  expect(steps).toEqual(round);
});

test("a removal waits for a VM with the desktop's card, since nothing would start the desktop later", async () => {
  const { world, start, stop } = await withCard();
  await start("work");
  world.vm("work").stubborn = true;
  await expect(world.control.releaseAll()).rejects.toThrow(/work has .*0000:01:00.0, which returns/);
  await stop("work");
  expect(await world.control.releaseAll()).toEqual([]);
  expect(world.host.taken.size).toBe(0);
});

test.each([{ allowedVms: ["work"] }, { targetVm: "work", stopDesktop: true }])("%j needs returnToHost", (keys) =>
  expect(toConfig({ vms: VMS, pciPassthrough: [{ ...keys, allow: RULE.allow }] })).rejects.toThrow(
    'needs "returnToHost: true"',
  ),
);

test("a released card leaves the host for a domain that lists it, and for no other start", async () => {
  const { world } = await withCard(VMS.map(({ name }) => ({ name, type: "libvirt" })));
  const { control, log } = world;
  const call = { control, log, config: () => world.config, client: {}, access: {}, history: { add() {} } };
  await control.release(card.id);
  await vmStarting(call, { domain: "work", cards: ["0000:02:00.0"] });
  expect(world.host.taken.size).toBe(0);
  await vmStarting(call, { domain: "work", cards: [sound.address] });
  expect(world.host.taken.size).toBe(2);
  world.vm("work").start([card]);
  await pass();
  expect(world.view(card)).toMatchObject({ state: "attached", vm: "work" });
});
