// An answer, a request or an event about one device or VM gives nothing to another.
import { expect, test, vi } from "vitest";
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
const guarded = (options = {}, rules = []) => ({
  vms: VMS,
  usbPassthrough: rules,
  usbAuthorization: { enable: true, ...options },
});
const answer = (fields = {}) => ({ verdict: "allow", scope: "device", permanent: false, vm: null, ...fields });
const failure = (request) => request.then(null, (error) => error.code);
const cardRule = (address, targetVm) => ({ targetVm, allow: [{ address }] });

async function answered(world, device, fields = {}) {
  await plug(world, device);
  await world.control.answer(device.id, answer(fields));
  return device;
}

test("deleting one approval does not let in a device that is being asked about, or delete another answer", async () => {
  const world = await open(guarded());
  await answered(world, stick(), { permanent: true, verdict: "block" });
  await answered(world, camera(), { permanent: true });
  const asking = await plug(world, keyboard());
  await world.control.forgetAnswer(world.control.rememberedAnswers()[1].id);
  await pass();
  expect(world.host.isOnHost(asking)).toBe(false);
  expect(world.control.rememberedAnswers()).toMatchObject([{ verdict: "block" }]);
});

test("a permanent block leaves the one-off approval of another model alone", async () => {
  const world = await open(guarded());
  const approved = await answered(world, camera());
  await answered(world, keyboard(), { permanent: true, verdict: "block", scope: "model" });
  await pass();
  expect(world.host.isOnHost(approved)).toBe(true);
});

test("an approval for a VM that has left the config lets the device in nowhere", async () => {
  const world = await open(guarded());
  const device = await answered(world, keyboard(), { permanent: true, vm: "play" });
  await world.reload({ ...guarded(), vms: [VMS[0]] });
  await pass();
  expect(world.view(device)).toMatchObject({ state: "asking", vm: null });
});

test("an answer for the host does not end a detach, and none applies to a device that has a rule", async () => {
  const world = await open(guarded({}, [KEYBOARDS]));
  const device = await plug(world, keyboard());
  await world.control.detach(device.id);
  expect(await failure(world.control.answer(device.id, answer({ vm: "work" })))).toBe("not_allowed");
  await world.reload(guarded());
  await world.control.answer(device.id, answer());
  await world.reload(guarded({}, [KEYBOARDS]));
  await pass();
  expect(world.view(device).state).toBe("detached");
});

test("a pause ends by the clock, although timers stood still while the host slept", async () => {
  const world = await open(guarded());
  world.control.pauseProtection(60);
  vi.setSystemTime(Date.now() + 3_600_000);
  expect(world.view(await plug(world, keyboard())).state).toBe("asking");
});

test("an approval does not pass to a look-alike long after a wake", async () => {
  const world = await open(guarded());
  world.unplug(await answered(world, keyboard()));
  await pass(31_000);
  world.host.wake();
  expect(world.view(await plug(world, keyboard())).state).toBe("asking");
});

test("a one-off loan ends at a replug, although the host slept some time before", async () => {
  const world = await open({});
  const lent = await plug(world, keyboard());
  await world.control.lend(lent.id, "work", false);
  world.host.wake();
  await pass(31_000);
  world.unplug(lent);
  await plug(world, keyboard());
  expect(world.vm("work").holds()).toEqual([]);
});

test("with deauthorizeUnmatched, a device that a start without -a leaves alone loses its driver", async () => {
  const device = keyboard();
  const options = { attachConnected: false, before: (initial) => initial.plug(device) };
  const world = await open(guarded({ deauthorizeUnmatched: true }, [KEYBOARDS]), options);
  expect([world.host.isOnHost(device), world.vm("work").holds()]).toEqual([false, []]);
});

test("a device from before authorization does not get its driver back once it has been blocked", async () => {
  const device = keyboard();
  const world = await open(guarded(), { before: (initial) => initial.plug(device) });
  await world.control.answer(device.id, answer({ verdict: "block", permanent: true }));
  await world.control.forgetAnswer(world.control.rememberedAnswers()[0].id);
  await pass();
  expect(world.host.isOnHost(device)).toBe(false);
});

test("an attach that waits its turn is dropped when the device is detached meanwhile", async () => {
  const world = await open({ usbPassthrough: [KEYBOARDS] });
  const vm = world.vm("work");
  const offers = [];
  vm.onAttachRequest = ({ id }) => offers.push(id);
  vm.freeze();
  const [first, second] = [await plug(world, keyboard()), await plug(world, keyboard({ sysName: "1-5", serial: "B" }))];
  const detach = world.control.detach(second.id);
  vm.thaw();
  await detach;
  expect(offers).toEqual([first.id]);
});

test("a suspend overtakes a resume that is still waiting for its VM", async () => {
  const world = await open({ usbPassthrough: [READERS] });
  const { id } = await plug(world, reader());
  await world.control.suspend([id]);
  world.vm("play").freeze();
  const resume = failure(world.control.resume([id]));
  await world.control.suspend([id]);
  world.vm("play").thaw();
  expect([await resume, world.vm("play").holds()]).toEqual(["superseded", []]);
});

test("a suspension outlasts the restart of another VM that the rule allows", async () => {
  const world = await open({ usbPassthrough: [CAMERAS] });
  const { id } = await plug(world, camera());
  await world.control.attach(id, "work");
  await world.control.suspend([id]);
  world.vm("play").stop();
  await pass();
  expect(world.vm("work").holds()).toEqual([]);
});

test("a guest can end its own suspension", async () => {
  const world = await open({ usbPassthrough: [READERS] });
  const { id } = await plug(world, reader());
  await world.control.suspend([id], "guest");
  expect(world.vm("play").holds()).toEqual([]);
  await world.control.resume([id], "guest");
  expect(world.vm("play").holds()).toEqual([id]);
});

test("vmm args takes no other VM's card, no released card, and for a guest no card that the host suspended", async () => {
  const addresses = ["0000:01:00.0", "0000:02:00.0", "0000:03:00.0"];
  const [other, released, suspended] = addresses.map((address, index) => pciDevice({ address, iommuGroup: index }));
  const rules = addresses.map((address, index) => cardRule(address, index === 0 ? "play" : "work"));
  const world = await open({ pciPassthrough: rules }, { before: (initial) => initial.vm("play").stop() });
  for (const card of [other, released, suspended]) await plug(world, card);
  await world.control.release(released.id);
  await world.control.suspend([suspended.id]);
  expect(await failure(world.control.prepareStart("work", "guest"))).toBe("not_allowed");
  expect(world.vm("work").holds()).toEqual([]);
  await world.control.prepareStart("work");
  expect([world.host.isOnHost(other), world.host.isOnHost(released)]).toEqual([true, true]);
});

test("no card of a group enters a VM while another VM has one of them", async () => {
  const [card, sibling] = ["0000:01:00.0", "0000:01:00.1"].map((address) => pciDevice({ address }));
  const before = (initial) => initial.vm("play").addByHand([initial.plug(card), initial.plug(sibling)][1]);
  const world = await open({ pciPassthrough: [cardRule(card.address, "work")] }, { before });
  expect(world.vm("work").holds()).toEqual([]);
});

test("a stick that the host has mounted is not reset", async () => {
  const world = await open({ usbPassthrough: [STICKS] }, { before: (initial) => initial.vm("play").stop() });
  const device = await plug(world, stick());
  world.host.protect(device, "it backs /media/stick");
  expect([await failure(world.control.resetUsb(device.id)), world.host.resets]).toEqual(["protected", []]);
});

test("a picked VM and a one-off block outlast two restarts", async () => {
  const world = await open(guarded({}, [CAMERAS]));
  const picked = await plug(world, camera());
  await world.control.attach(picked.id, "play");
  await world.control.suspend([picked.id]);
  const blocked = await answered(world, keyboard(), { verdict: "block" });
  await restart(world);
  await restart(world);
  expect(world.view(picked)).toMatchObject({ state: "suspended", target: "play" });
  expect(world.view(blocked).state).toBe("blocked");
});

test("an attach that a reload sends to another VM fails, and the detach holds", async () => {
  const world = await open({ usbPassthrough: [CAMERAS] });
  const { id } = await plug(world, camera());
  await world.control.detach(id);
  world.vm("work").freeze();
  const attach = failure(world.control.attach(id, "work"));
  await world.reload({ vms: VMS, usbPassthrough: [{ targetVm: "play", allow: CAMERAS.allow }] });
  world.vm("work").thaw();
  expect([await attach, world.vm("work").holds(), world.vm("play").holds()]).toEqual([expect.any(String), [], []]);
});

test("a device that an answer sent to a VM can be blocked by a later answer", async () => {
  const world = await open(guarded());
  const device = await answered(world, keyboard(), { vm: "work" });
  await world.control.answer(device.id, answer({ verdict: "block" }));
  expect([world.vm("work").holds(), world.host.isOnHost(device)]).toEqual([[], false]);
});

test("deleting an answer that does not exist deletes none", async () => {
  const world = await open(guarded());
  await answered(world, keyboard(), { permanent: true, verdict: "block" });
  expect(await failure(world.control.forgetAnswer("other"))).toBe("not_found");
  expect(world.control.rememberedAnswers()).toHaveLength(1);
});

test("a release does not hand a card without a rule to the host while a VM has it", async () => {
  const card = pciDevice({ address: "0000:01:00.0" });
  const world = await open({}, { before: (initial) => initial.vm("play").addByHand(initial.plug(card)) });
  expect(await failure(world.control.release(card.id))).toBe("in_use");
});
