import { expect, test } from "vitest";
import { pciDevice } from "../../fakes/devices.ts";
import { camera, KEYBOARDS, keyboard, pass, plug, restart, STICKS, stick, useWorlds } from "./support.ts";

const open = useWorlds();

test("a release gives back what rules and loans gave away, and the next daemon lends it again", async () => {
  const [card, isolated] = [1, 2].map((bus) => pciDevice({ address: `0000:0${bus}:00.0`, iommuGroup: bus }));
  const world = await open({
    usbPassthrough: [KEYBOARDS],
    pciPassthrough: [{ targetVm: "work", hook: "/hook", allow: [{ address: card.address }] }],
    isolatedPciDevices: [isolated.address],
  });
  const devices = [await plug(world, keyboard()), await plug(world, camera()), await plug(world, card)];
  await plug(world, isolated);
  await world.control.lend(devices[1].id, "play", true);
  const calls = [];
  world.hook = async ({ action }) => void calls.push(action);
  const states = () => devices.map((device) => world.view(device).state);
  expect(states()).toEqual(["attached", "attached", "attached"]);

  expect(await world.control.releaseAll()).toEqual([expect.stringContaining(isolated.address)]);
  expect(states()).toEqual(["host", "host", "host"]);
  expect(calls).toEqual(["remove", "unprepare"]);
  expect(world.host.taken.size).toBe(1);

  await restart(world);
  await pass();
  expect(states()).toEqual(["attached", "attached", "attached"]);
});

test("nothing is released while a VM has writable storage", async () => {
  const world = await open({ usbPassthrough: [KEYBOARDS, STICKS] });
  const devices = [await plug(world, keyboard()), await plug(world, stick())];
  await expect(world.control.releaseAll()).rejects.toThrow(/stays in play, because it is writable storage/);
  expect(devices.map((device) => world.view(device).state)).toEqual(["attached", "attached"]);

  world.vm("play").stop();
  await pass();
  expect(await world.control.releaseAll()).toEqual([]);
  expect(devices.map((device) => world.view(device).state)).toEqual(["host", "host"]);
});
