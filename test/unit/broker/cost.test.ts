// How the broker's work grows with the number of devices. Work is counted, so a busy machine changes nothing.
import { afterEach, expect, test, vi } from "vitest";
import { Attachments } from "../../../src/broker/actual/attachments.ts";
import { DeviceTable } from "../../../src/broker/desired/device-table.ts";
import { KEYBOARDS, keyboard, pass, useWorlds } from "./support.ts";

const FEW = 10;
const MANY = 10 * FEW;

const makeWorld = useWorlds();
afterEach(() => vi.restoreAllMocks());

/** How many device records and VM entries the broker reads during each operation, with this many in one VM. */
async function readsWith(count) {
  const devices = Array.from({ length: count }, (_, n) => keyboard({ sysName: `1-${n + 1}`, serial: `S${n}` }));
  const ids = devices.map(({ id }) => id);
  const before = (scene) => devices.map((device) => scene.plug(device));
  const world = await makeWorld({ usbPassthrough: [KEYBOARDS] }, { before });
  const readers = [
    vi.spyOn(DeviceTable.prototype, "get"),
    vi.spyOn(DeviceTable.prototype, "all"),
    vi.spyOn(Attachments.prototype, "of"),
    vi.spyOn(Attachments.prototype, "all"),
  ];
  const reads = async (operation, expectedEntries) => {
    vi.clearAllMocks();
    await operation();
    await pass();
    expect(world.vm("work").entries).toHaveLength(expectedEntries);
    return readers.flatMap(({ mock }) => mock.results.flatMap(({ value }) => value)).length;
  };
  const extra = keyboard({ sysName: "2-1" });
  return {
    plug: await reads(() => world.plug(extra), count + 1),
    unplug: await reads(() => world.unplug(extra), count),
    suspend: await reads(() => world.control.suspend(ids), 0),
    resume: await reads(() => world.control.resume(ids), count),
    list: await reads(() => world.control.devices(), count),
  };
}

test.each(["plug", "unplug"])("one %s costs the same however many other devices there are", async (operation) => {
  const [few, many] = [await readsWith(FEW), await readsWith(MANY)];
  expect(few[operation]).toBeGreaterThan(0);
  expect(many[operation]).toBe(few[operation]);
});

test.each(["suspend", "resume", "list"])("the cost to %s all devices is linear", async (operation) => {
  const [few, many] = [await readsWith(FEW), await readsWith(MANY)];
  expect(few[operation]).toBeGreaterThan(0);
  expect(many[operation]).toBeLessThanOrEqual((few[operation] * MANY) / FEW);
});
