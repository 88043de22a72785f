import { expect, test } from "vitest";
import { interfaces } from "../../fakes/devices.ts";
import { warningsOf } from "../config/support.ts";
import { camera, keyboard, pass, plug, restart, STICKS, stick, useWorlds, VMS } from "./support.ts";

const open = useWorlds();
const config = (options = {}) => ({
  usbPassthrough: [STICKS],
  usbAuthorization: {
    enable: true,
    hostAllow: [{ interfaceClass: 3 }],
    holdWhileLocked: true,
    exemptWhileLocked: [{ serial: "spare" }],
    ...options,
  },
});

async function screen(world, state) {
  world.control.screenChanged({ state, reason: `the screen is ${state}` });
  await pass();
}

async function opened(state, options?) {
  const world = await open(config(), options);
  await screen(world, state);
  return world;
}

/** One for the host, one for a VM and one for a prompt. */
async function plugThree(world) {
  return [await plug(world, keyboard()), await plug(world, stick()), await plug(world, camera())];
}

const effects = (world, [forHost]) => ({
  onHost: world.host.isOnHost(forHost),
  inVm: world.vm("play").holds().length,
  prompts: world.control.prompts().length,
});
const NONE = { onHost: false, inVm: 0, prompts: 0 };
const USUAL = { onHost: true, inVm: 1, prompts: 1 };

test.each(["locked", "unknown"])(
  "new devices get nothing while the screen is %s, and the next lock spares them",
  async (state) => {
    const world = await opened(state);
    const devices = await plugThree(world);
    expect(effects(world, devices)).toEqual(NONE);
    expect(world.view(devices[1])).toMatchObject({
      state: "blocked",
      reason: `it is newly plugged in, and the screen is ${state}`,
    });
    await screen(world, "unlocked");
    expect(effects(world, devices)).toEqual(USUAL);
    await screen(world, state);
    expect(effects(world, devices)).toEqual(USUAL);
  },
);

test("no request and no pause gets a held device in", async () => {
  const world = await opened("locked");
  const devices = await plugThree(world);
  const answer = { verdict: "allow", scope: "device", permanent: false, vm: null };
  await expect(world.control.attach(devices[1].id, "play")).rejects.toThrow("the screen is locked");
  await expect(world.control.answer(devices[2].id, answer)).rejects.toThrow("the screen is locked");
  world.control.pauseProtection(60);
  await plug(world, camera({ sysName: "1-4" }));
  expect([...world.host.devices.values()].filter((device) => world.host.isOnHost(device))).toEqual([]);
  expect(effects(world, devices)).toEqual(NONE);
});

test("an exempt device is decided as usual, also behind a new hub", async () => {
  const world = await opened("locked");
  const devices = [
    keyboard({ deviceClass: 9, interfaces: interfaces(":090000:") }),
    keyboard({ sysName: "1-1.1", serial: "spare" }),
    keyboard({ sysName: "1-1.2" }),
    camera({ serial: "spare" }),
  ];
  for (const device of devices) await plug(world, device);
  expect(devices.map((device) => world.view(device).state)).toEqual(["host", "host", "blocked", "asking"]);
});

test.each(["before the daemon ends", "while no daemon runs"])(
  "a device that is plugged in %s is held from the next one's start",
  async (when) => {
    const world = await opened("locked");
    if (when === "while no daemon runs") world.close();
    const devices = await plugThree(world);
    await restart(world);
    expect([effects(world, devices), world.control.screen().state]).toEqual([NONE, "unknown"]);
    await screen(world, "unlocked");
    expect(effects(world, devices)).toEqual(USUAL);
  },
);

test("what came before the lock outlasts a restart, and still goes to a VM that starts", async () => {
  const world = await opened("unlocked");
  world.vm("play").stop();
  const devices = await plugThree(world);
  await screen(world, "locked");
  await restart(world);
  world.vm("play").start();
  await pass(1000);
  expect(effects(world, devices)).toEqual(USUAL);
});

test("after a wake, what was working comes back, but no other device in its place and no plain replug", async () => {
  const unlisted = camera({ sysName: "1-5" });
  const world = await opened("unlocked", { before: (initial) => initial.plug(unlisted) });
  const [typing, storing, asking] = await plugThree(world);
  const swapped = await plug(world, keyboard({ sysName: "1-4" }));
  const replugged = await plug(world, keyboard({ sysName: "1-6" }));
  await screen(world, "locked");
  world.unplug(replugged);
  expect(world.host.isOnHost(await plug(world, keyboard({ sysName: "1-6" })))).toBe(false);

  world.host.wake();
  for (const device of [typing, storing, asking, swapped, unlisted]) world.unplug(device);
  expect(effects(world, await plugThree(world))).toEqual({ ...USUAL, prompts: 0 });
  expect(world.host.isOnHost(await plug(world, camera({ sysName: "1-5" })))).toBe(true);
  expect(world.host.isOnHost(await plug(world, keyboard({ sysName: "1-4", productId: "0001" })))).toBe(false);
});

test("a look-alike is held back when the host's last sleep ended long ago", async () => {
  const world = await opened("unlocked");
  const typing = await plug(world, keyboard());
  world.host.wake();
  await pass(31_000);
  await screen(world, "locked");
  world.unplug(typing);
  expect(world.host.isOnHost(await plug(world, keyboard()))).toBe(false);
});

test("a reload that turns the option off lets the held devices go for good", async () => {
  const world = await opened("locked");
  const devices = await plugThree(world);
  for (const holdWhileLocked of [false, true]) {
    await world.reload({ vms: VMS, ...config({ holdWhileLocked }) });
    await pass();
    expect(effects(world, devices)).toEqual(USUAL);
  }
});

test("a config with no way in at the lock screen gets a warning", async () => {
  expect(await warningsOf({ ...config({ exemptWhileLocked: [] }), usbPassthrough: [] })).toMatch(
    /keyboard fails.*exemptWhileLocked/,
  );
  expect(await warningsOf({ ...config(), usbPassthrough: [] })).toBe("");
});
