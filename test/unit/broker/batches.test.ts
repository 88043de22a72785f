// USB devices that wait for one VM at the same moment go in one call, and still succeed or fail one by one.
import { expect, test } from "vitest";
import { Failure } from "../../../src/common/failure.ts";
import { KEYBOARDS, keyboard, pass, useWorlds } from "./support.ts";

const open = useWorlds();

/** Keyboards that wait for `work`, which is stopped. */
async function waiting(count) {
  const world = await open({ usbPassthrough: [KEYBOARDS] });
  const work = world.vm("work");
  work.stop();
  await pass();
  const devices = Array.from({ length: count }, (_, n) => keyboard({ sysName: `1-${n + 1}`, serial: `S${n}` }));
  for (const device of devices) world.plug(device);
  await pass();
  const ids = devices.map(({ id }) => id);
  return { world, work, ids, states: () => ids.map((id) => world.control.device(id).state) };
}

test("a VM that starts gets its devices in a few calls", async () => {
  const { work, ids, states } = await waiting(20);
  work.start();
  await pass();
  expect(work.holds()).toEqual(ids);
  expect(work.batchSizes).toEqual([16, 4]);
  expect(new Set(states())).toEqual(new Set(["attached"]));
});

test("a refusal fails one device, which is tried again", async () => {
  const { work, ids, states } = await waiting(3);
  work.refusals.push(new Failure("vm_refused", "not now"));
  work.start();
  await pass();
  expect(work.holds()).toEqual(ids.slice(1));
  expect(states()).toEqual(["failed", "attached", "attached"]);
  await pass(10_000);
  expect(work.holds().sort()).toEqual(ids.toSorted());
});

test("no device of a batch counts as attached while the VM has not answered", async () => {
  const { work, ids, states } = await waiting(3);
  work.onAttachRequest = () => work.freeze();
  work.start();
  await pass(1000);
  expect(work.batchSizes).toEqual([3]);
  expect(states()).not.toContain("attached");
  work.onAttachRequest = () => {};
  work.thaw();
  await pass(10_000);
  expect(work.holds()).toEqual(ids);
  expect(states()).toEqual(["attached", "attached", "attached"]);
});
