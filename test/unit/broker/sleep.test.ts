import { expect, test } from "vitest";
import { pciDevice } from "../../fakes/devices.ts";
import {
  CAMERAS,
  camera,
  KEYBOARDS,
  keyboard,
  pass,
  plug,
  READERS,
  reader,
  restart,
  STICKS,
  stick,
  useWorlds,
  VMS,
} from "./support.ts";

const open = useWorlds();
const CARDS = { targetVm: "work", allow: [{ deviceClass: 2 }] };
const config = { general: { detachOnSleep: true }, usbPassthrough: [KEYBOARDS, STICKS], pciPassthrough: [CARDS] };
const card = (address) => pciDevice({ address, deviceClass: 2, iommuGroup: Number(address[6]) });

async function sleep(world) {
  const [stayed] = await Promise.all([world.control.beforeSleep(4500), pass(4600)]);
  return stayed.map(({ device }) => device.id);
}

test("only what left for the sleep and is still there comes back", async () => {
  const cameras = { targetVm: "work", allow: CAMERAS.allow };
  const world = await open({ ...config, usbPassthrough: [{ ...KEYBOARDS, skipOnSuspend: true }, READERS, cameras] });
  const staying = await plug(world, keyboard());
  const returning = await plug(world, camera());
  const suspended = await plug(world, reader());
  const unplugged = await plug(world, reader({ sysName: "1-4", serial: "B" }));
  await world.control.suspend([suspended.id]);
  expect(await sleep(world)).toEqual([]);
  expect([world.vm("work").holds(), world.vm("play").holds()]).toEqual([[staying.id], []]);
  world.unplug(unplugged);
  await world.control.afterWake();
  expect([world.vm("work").holds(), world.vm("play").holds()]).toEqual([[staying.id, returning.id], []]);
});

test("devices come back at the wake although the daemon restarted during the sleep", async () => {
  const world = await open(config);
  const device = await plug(world, keyboard());
  await sleep(world);
  await restart(world);
  expect(world.vm("work").holds()).toEqual([]);
  await world.control.afterWake();
  expect(world.vm("work").holds()).toEqual([device.id]);
});

test.each(["reload", "restart"])("a %s that turns detachOnSleep off ends the sleep", async (how) => {
  const world = await open(config);
  const device = await plug(world, keyboard());
  await sleep(world);
  if (how === "restart") world.close();
  await world.reload({ ...config, vms: VMS, general: {} });
  await (how === "restart" ? restart(world) : pass());
  expect(world.vm("work").holds()).toEqual([device.id]);
});

test("a card that the guest is slow to release holds up no other device, and is reported", async () => {
  const world = await open(config);
  const [first, second] = [await plug(world, card("0000:01:00.0")), await plug(world, card("0000:02:00.0"))];
  await plug(world, keyboard());
  const vm = Object.assign(world.vm("work"), { stubborn: true, guestWaitMs: 10_000 });
  const stayed = world.control.beforeSleep(4500);
  await pass();
  expect(vm.holds()).toEqual([first.id, second.id]);
  await pass(4600);
  expect((await stayed).map(({ device, vm }) => [device.id, vm])).toEqual([
    [first.id, "work"],
    [second.id, "work"],
  ]);
});

test("a card that the guest releases in time is waited for", async () => {
  const world = await open(config);
  await plug(world, card("0000:01:00.0"));
  world.vm("work").stubborn = true;
  setTimeout(() => Object.assign(world.vm("work"), { stubborn: false }), 1000);
  expect(await sleep(world)).toEqual([]);
  expect(world.vm("work").holds()).toEqual([]);
});

test("nothing is attached once sleep has begun: not a waiting device, and not a new one", async () => {
  const world = await open(config, { before: (initial) => initial.vm("work").stop() });
  const waiting = await plug(world, keyboard());
  await sleep(world);
  await world.control.suspend([waiting.id]);
  world.vm("work").start();
  const plugged = await plug(world, stick());
  await pass(10_000);
  expect([world.vm("work").holds(), world.vm("play").holds()]).toEqual([[], []]);
  await world.control.afterWake();
  expect([world.vm("work").holds(), world.vm("play").holds()]).toEqual([[waiting.id], [plugged.id]]);
});

test("a suspension that the VM's restart ends during the sleep lasts until the wake", async () => {
  const world = await open(config);
  const device = await plug(world, keyboard());
  await world.control.suspend([device.id]);
  await sleep(world);
  world.vm("work").stop();
  world.vm("work").start();
  await pass(1000);
  expect(world.vm("work").holds()).toEqual([]);
  await world.control.afterWake();
  expect(world.vm("work").holds()).toEqual([device.id]);
});

test("a device that the host has because none of its VMs runs enters none that starts during the sleep", async () => {
  const usbPassthrough = [{ allowedVms: ["work"], chooseVm: "running", allow: KEYBOARDS.allow }];
  const world = await open({ ...config, usbPassthrough }, { before: (initial) => initial.vm("work").stop() });
  const device = await plug(world, keyboard());
  await sleep(world);
  expect(world.view(device).state).toBe("host");
  world.vm("work").start();
  await pass(10_000);
  expect(world.vm("work").holds()).toEqual([]);
  await world.control.afterWake();
  expect(world.vm("work").holds()).toEqual([device.id]);
});
