// Host rules with ifAllowed and unlessAllowed.
import { expect, onTestFinished, test } from "vitest";
import { judge } from "../../../src/cli/offline/machine.ts";
import { interfaces, usbDevice } from "../../fakes/devices.ts";
import { createWorld, toConfig } from "../../fakes/world.ts";

const KEYBOARDS = [{ interfaceClass: "hid" }];
const FIRST_ONLY = { allow: KEYBOARDS, unlessAllowed: KEYBOARDS };
const guarded = (hostRules, more = {}) => ({
  usbAuthorization: { enable: true, deauthorizeUnmatched: true, unmatched: "block", hostRules, ...more },
});
const at = (port, facts = {}) => usbDevice({ sysName: `1-${port}`, serial: `S${port}`, ...facts });

async function start(config, connected = []) {
  const before = async (world) => {
    for (const device of connected) await world.plug(device);
  };
  const world = await createWorld(config, { before });
  onTestFinished(() => world.close());
  const expectDrivers = (devices, expected) =>
    expect.poll(() => devices.map((one) => world.host.hasDriver(one))).toEqual(expected);
  return { world, expectDrivers };
}

test("the first keyboard stays through a restart and a reload, and the second gets in only by a replug", async () => {
  const config = guarded([FIRST_ONLY], { hostAllow: [{ serial: "S1" }] });
  const { world, expectDrivers } = await start(config);
  const [first, second, trusted] = [at(5), at(2), at(1)];
  for (const device of [first, second, trusted]) await world.plug(device);
  await expectDrivers([first, second, trusted], [true, false, true]);
  expect(world.view(second).reason).toContain("another device matching its unlessAllowed");
  await world.restart();
  await world.reload(guarded([{ block: [{ serial: "other" }] }, FIRST_ONLY], { hostAllow: [{ serial: "S1" }] }));
  expect([first, second].map((one) => world.view(one).state)).toEqual(["host", "blocked"]);

  for (const device of [first, trusted]) world.unplug(device);
  await world.restart();
  expect(world.view(second).state).toBe("blocked");
  world.unplug(second);
  await expectDrivers([await world.plug(at(2))], [true]);
});

test("of those that are there at the start, the daemon and explain take the same one", async () => {
  const devices = [at(10), at(3), at(2.1)];
  const { expectDrivers } = await start(guarded([FIRST_ONLY]), devices);
  await expectDrivers(devices, [false, true, false]);
  const judged = judge({ devices, protection: () => null }, (await toConfig(guarded([FIRST_ONLY]))).policy);
  expect(devices.map((one) => judged(one).verdict.to)).toEqual(["blocked", "host", "blocked"]);
});

test("a new rule keeps the keyboard that is in use", async () => {
  const devices = [at(1), at(2)];
  const { world, expectDrivers } = await start(guarded([{ allow: [{ serial: "S2" }] }]), devices);
  await expectDrivers(devices, [false, true]);
  await world.reload(guarded([FIRST_ONLY]));
  expect(devices.map((one) => world.view(one).state)).toEqual(["blocked", "host"]);
});

test("of two that come while the screen is locked, the unlock lets in one", async () => {
  const { world, expectDrivers } = await start(guarded([FIRST_ONLY], { holdWhileLocked: true }));
  const devices = [await world.plug(at(2)), await world.plug(at(1))];
  world.control.screenChanged({ state: "unlocked", reason: "the screen is unlocked" });
  await expectDrivers(devices, [true, false]);
});

test("ifAllowed lets a stick in only beside the key", async () => {
  const key = [{ serial: "S9" }];
  const { world, expectDrivers } = await start(guarded([{ allow: key }, { allow: [{ any: true }], ifAllowed: key }]));
  const stick = (port) => at(port, { interfaces: interfaces(":080650:") });
  const devices = [await world.plug(stick(1)), await world.plug(at(9)), await world.plug(stick(2))];
  await expectDrivers(devices, [false, true, true]);
});
