import { expect, test } from "vitest";
import { evdevDevice } from "../../fakes/devices.ts";
import { keyboard, pass, plug, recordMoves, restart, useWorlds } from "./support.ts";

const open = useWorlds();
const RUNNING = { allowedVms: ["work", "play"], chooseVm: "running" };
const usbPassthrough = [{ ...RUNNING, allow: [{ interfaceClass: 3 }] }];

async function turn(world, name, how) {
  world.vm(name)[how]();
  await pass(3000);
}

test("a device goes to the first VM that runs, stays while that runs, and ends with the host", async () => {
  const world = await open({ usbPassthrough });
  const device = await plug(world, keyboard());
  expect(world.vm("work").holds()).toEqual([device.id]);
  await turn(world, "work", "stop");
  expect(world.vm("play").holds()).toEqual([device.id]);

  const moves = recordMoves(world);
  await turn(world, "work", "start");
  await restart(world);
  expect([moves.filter((move) => /tach/.test(move)), world.vm("play").holds()]).toEqual([[], [device.id]]);

  await turn(world, "work", "stop");
  await turn(world, "play", "stop");
  expect(world.view(device)).toMatchObject({ state: "host", reason: "none of its VMs (work, play) is running" });
  expect(world.host.hasDriver(device)).toBe(true);
  await expect(world.control.resume([device.id])).rejects.toMatchObject({ code: "vm_down" });
  await turn(world, "work", "start");
  expect(world.vm("work").holds()).toEqual([device.id]);
  expect(world.events.filter(({ type }) => type === "select_vm")).toEqual([]);
});

test.each([
  [[], "waiting", false],
  [[{ vendorId: "046d" }], "host", true],
])("with no VM running and hostAllow %j, authorization leaves it %s", async (hostAllow, state, hasDriver) => {
  const world = await open({ usbPassthrough, usbAuthorization: { enable: true, hostAllow } });
  const device = await plug(world, keyboard());
  await turn(world, "work", "stop");
  await turn(world, "play", "stop");
  expect([world.view(device).state, world.host.hasDriver(device)]).toEqual([state, hasDriver]);
});

test("an input device on USB matches only a rule with includeUsb", async () => {
  const allow = [{ name: ".*" }];
  const evdevPassthrough = [
    { targetVm: "work", allow },
    { targetVm: "play", includeUsb: true, allow },
  ];
  const world = await open({ evdevPassthrough });
  const builtIn = await plug(world, evdevDevice());
  const onUsb = await plug(world, evdevDevice({ sysName: "event7", name: "K120", properties: { ID_BUS: "usb" } }));
  expect([world.vm("work").holds(), world.vm("play").holds()]).toEqual([[builtIn.id], [onUsb.id]]);
});
