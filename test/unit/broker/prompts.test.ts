import { expect, test } from "vitest";
import { interfaces } from "../../fakes/devices.ts";
import { camera, keyboard, pass, plug, restart, STICKS, stick, useWorlds, VMS } from "./support.ts";

const open = useWorlds();
const guarded = (options = {}) => ({ usbPassthrough: [STICKS], usbAuthorization: { enable: true, ...options } });
const answer = (fields = {}) => ({ verdict: "allow", scope: "device", permanent: false, vm: null, ...fields });

async function answered(world, device, fields = {}) {
  await plug(world, device);
  await world.control.respond(world.control.prompts().at(-1).nonce, answer(fields));
  return device;
}

test("an unknown device is blocked until it is allowed, while a matched one carries on unasked", async () => {
  const world = await open(guarded());
  const unknown = await plug(world, keyboard());
  const matched = await plug(world, stick());
  expect(world.vm("play").holds()).toEqual([matched.id]);
  expect(world.control.prompts()).toMatchObject([{ device: unknown, risk: { level: "high" } }]);
  expect(world.host.isOnHost(unknown)).toBe(false);

  const [{ nonce }] = world.control.prompts();
  await world.control.respond(nonce, answer());
  expect(world.host.isOnHost(unknown)).toBe(true);
  await expect(world.control.respond(nonce, answer())).rejects.toMatchObject({ code: "not_found" });
});

test("a device that is swapped in while a prompt is open does not inherit it", async () => {
  const world = await open(guarded());
  const shown = await plug(world, keyboard());
  const [{ nonce }] = world.control.prompts();
  world.unplug(shown);
  const swapped = await plug(world, keyboard());
  await expect(world.control.respond(nonce, answer())).rejects.toMatchObject({ code: "not_found" });
  expect(world.host.isOnHost(swapped)).toBe(false);
});

test("a prompt that runs out blocks without remembering, and the device can still be allowed", async () => {
  const world = await open(guarded({ promptTimeout: 5 }));
  const device = await plug(world, keyboard());
  await pass(5000);
  expect(world.view(device).state).toBe("blocked");
  expect([world.control.prompts(), world.control.rememberedAnswers()]).toEqual([[], []]);
  await world.control.answer(device.id, answer());
  expect(world.host.isOnHost(device)).toBe(true);
});

test("an approval outlasts a short dropout and a restart, but not a real unplug", async () => {
  const world = await open(guarded({ deauthorizeUnmatched: true }));
  world.unplug(await answered(world, camera()));
  await pass(1000);
  const back = await plug(world, camera());
  const changes = [];
  world.host.observe = (change) => changes.push(change);
  await restart(world);
  expect([world.host.isOnHost(back), world.control.prompts(), changes]).toEqual([true, [], []]);

  world.unplug(back);
  await pass(6000);
  expect(world.view(await plug(world, camera())).state).toBe("asking");
});

test.each([false, true])(
  "an approval does not cover a keyboard that was not shown (permanent: %s)",
  async (permanent) => {
    const world = await open(guarded());
    world.unplug(await answered(world, camera(), { permanent, scope: "vendor" }));
    const grown = await plug(world, camera({ interfaces: interfaces(":0e0100:030101:") }));
    expect(world.view(grown).state).toBe("asking");
  },
);

test("a permanent answer settles the other prompts that it covers, and outlives a restart", async () => {
  const world = await open(guarded());
  const first = await plug(world, keyboard({ sysName: "1-5", serial: "A" }));
  await answered(world, keyboard({ serial: "B" }), { permanent: true, scope: "model" });
  await pass();
  expect([world.host.isOnHost(first), world.control.prompts()]).toEqual([true, []]);

  await restart(world);
  await pass(3_600_000);
  expect(world.host.isOnHost(await plug(world, keyboard({ sysName: "1-6", serial: "C" })))).toBe(true);
  const [{ added, lastSeen }] = world.control.rememberedAnswers();
  expect(Date.parse(lastSeen) - Date.parse(added)).toBeGreaterThanOrEqual(3_600_000);
});

test("an answer for a device beats one for its vendor", async () => {
  const world = await open(guarded());
  const blocked = await answered(world, keyboard({ serial: "A" }), { permanent: true, verdict: "block" });
  await answered(world, keyboard({ sysName: "1-5", serial: "B" }), { permanent: true, scope: "vendor" });
  await pass();
  expect(world.host.isOnHost(blocked)).toBe(false);
});

test("deleting an answer leaves the keyboard in use alone, and asks at its next plug", async () => {
  const world = await open(guarded());
  const device = await answered(world, keyboard(), { permanent: true });
  await world.control.forgetAnswer(world.control.rememberedAnswers()[0].id);
  await pass();
  expect(world.host.isOnHost(device)).toBe(true);
  world.unplug(device);
  await pass(6000);
  expect(world.view(await plug(world, keyboard())).state).toBe("asking");
});

test("deleting a block asks again, also about a device that was in use at the start", async () => {
  const world = await open(guarded());
  const device = await answered(world, keyboard(), { permanent: true, verdict: "block" });
  world.host.authorized.add(device.id);
  await restart(world);
  await world.control.forgetAnswer(world.control.rememberedAnswers()[0].id);
  await pass();
  expect([world.view(device).state, world.host.isOnHost(device)]).toEqual(["asking", false]);
});

test("an answer can send the device to a guest, without the host ever having it", async () => {
  const world = await open(guarded());
  const changes = [];
  world.host.observe = (change) => changes.push(change);
  const device = await answered(world, keyboard(), { vm: "work" });
  expect([world.vm("work").holds(), changes]).toEqual([[device.id], ["take"]]);
});

test("an answer that cannot be stored or names no VM leaves the prompt open", async () => {
  const world = await open(guarded());
  await plug(world, keyboard());
  const [{ nonce }] = world.control.prompts();
  world.diskFull = true;
  await expect(world.control.respond(nonce, answer({ permanent: true }))).rejects.toMatchObject({
    code: "state_error",
  });
  await expect(world.control.respond(nonce, answer({ vm: "nowhere" }))).rejects.toMatchObject({ code: "unknown_vm" });
  expect(world.control.prompts()).toMatchObject([{ nonce }]);
});

test("no answer overrides a rule", async () => {
  const world = await open(guarded({ hostDeny: [{ interfaceClass: 3 }] }));
  const device = await plug(world, keyboard());
  world.control.pauseProtection(60);
  await expect(world.control.answer(device.id, answer())).rejects.toMatchObject({ code: "not_allowed" });
  await pass();
  expect(world.host.isOnHost(device)).toBe(false);
});

test("a pause lets in what would be asked about, until it ends", async () => {
  const world = await open(guarded());
  const pending = await plug(world, keyboard());
  world.control.pauseProtection(60);
  await pass(60_000);
  expect(world.host.isOnHost(pending)).toBe(true);
  expect(world.view(await plug(world, camera())).state).toBe("asking");
});

test.each([
  [false, "host"],
  [true, "asking"],
])(
  "with deauthorizeUnmatched %s, a device that was in use at the start ends up as %s",
  async (deauthorizeUnmatched, state) => {
    const device = keyboard();
    const world = await open(guarded({ deauthorizeUnmatched }), { before: (initial) => initial.plug(device) });
    expect([world.view(device).state, world.host.isOnHost(device)]).toEqual([state, !deauthorizeUnmatched]);
  },
);

test("a device for a VM stays blocked when that VM dies, and turning authorization off frees it", async () => {
  const world = await open(guarded());
  const device = await plug(world, stick());
  world.vm("play").stop();
  await pass();
  expect(world.host.isOnHost(device)).toBe(false);
  await world.reload({ vms: VMS, usbPassthrough: [STICKS] });
  await pass();
  expect(world.host.isOnHost(device)).toBe(true);
});
