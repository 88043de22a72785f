import { rmSync } from "node:fs";
import { join } from "node:path";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { run } from "../../../src/common/run.ts";
import { pcibackHandover } from "../../../src/devices/pci/pciback.ts";
import { memoryJournals, memoryLog } from "../../fakes/memory.ts";
import { FakePciBus } from "../../fakes/pci-bus.ts";

const kernel = vi.hoisted(() => ({ bus: null }));

vi.mock("../../../src/common/run.ts");
vi.mock("node:fs", async (original) => {
  const fs = await original();
  return { ...fs, promises: { ...fs.promises, writeFile: (path, value) => kernel.bus.write(path, value) } };
});

const ADDRESS = "0000:01:00.0";
let bus: FakePciBus;
let openJournal = memoryJournals();
/** Who has the card, as Xen sees it. */
let owner: "dom0" | "quarantine" | "guest";
let hasIommu: boolean;

/** Each call stands for a new daemon. */
const handover = () =>
  pcibackHandover({ general: () => ({}), log: memoryLog(), openJournal }, join(bus.sys, "bus/pci"));
const take = (card) => handover().take(card, { live: false });

async function xl(_program, [command]) {
  const result = { exitCode: 0, timedOut: false, stdout: "", stderr: "" };
  if (command === "pci-assignable-list") return { ...result, stdout: owner === "guest" ? "" : `${ADDRESS} \n` };
  if (command === "pci-assignable-add") {
    if (!hasIommu || owner === "guest") return { ...result, exitCode: 1, stderr: "failed to quarantine" };
    owner = "quarantine";
    return result;
  }
  if (owner !== "quarantine") return { ...result, exitCode: 1, stderr: "failed to de-quarantine" };
  owner = "dom0";
  await bus.write(join(bus.driverFolder("pciback"), "unbind"), ADDRESS);
  return result;
}

beforeEach(() => {
  bus = new FakePciBus();
  bus.load("pciback");
  kernel.bus = bus;
  openJournal = memoryJournals();
  owner = "dom0";
  hasIommu = true;
  vi.mocked(run).mockImplementation(xl);
});
afterEach(() => bus.close());

test("a card goes to quarantine, and a later daemon gives it its driver back", async () => {
  const card = await bus.plug(ADDRESS, { group: null });
  await take(card);
  await take(card);
  expect([bus.driverOf(card), owner]).toEqual(["pciback", "quarantine"]);
  await handover().release(card);
  await handover().release(card);
  expect([bus.driverOf(card), bus.overrideOf(card), owner]).toEqual(["e1000", "(null)", "dom0"]);
});

test("a card that Xen cannot quarantine keeps its driver", async () => {
  const card = await bus.plug(ADDRESS);
  hasIommu = false;
  await expect(take(card)).rejects.toMatchObject({
    code: "host_error",
    message: expect.stringContaining("quarantine"),
  });
  expect(bus.driverOf(card)).toBe("e1000");
});

test("a card in a domain is not pulled out by either step", async () => {
  const card = await bus.plug(ADDRESS);
  await take(card);
  owner = "guest";
  await take(card);
  await expect(handover().release(card)).rejects.toMatchObject({ code: "in_use" });
  expect(bus.driverOf(card)).toBe("pciback");
});

test("a take that ended before the quarantine is undone", async () => {
  const card = await bus.plug(ADDRESS);
  await take(card);
  owner = "dom0";
  await handover().release(card);
  expect(bus.driverOf(card)).toBe("e1000");
});

test("a card gets no host driver while it may still be in quarantine", async () => {
  const card = await bus.plug(ADDRESS);
  await take(card);
  vi.mocked(run).mockImplementation(async (program, args) =>
    args[0] === "pci-assignable-remove"
      ? { exitCode: null, timedOut: true, stdout: "", stderr: "" }
      : xl(program, args),
  );
  await expect(handover().release(card)).rejects.toThrow("did not finish");
  expect(bus.driverOf(card)).toBe("pciback");
  vi.mocked(run).mockImplementation(xl);
  await handover().release(card);
  expect([bus.driverOf(card), owner]).toEqual(["e1000", "dom0"]);
});

test("a card that was hidden at boot stays hidden, until the user asks for it", async () => {
  const card = await bus.plug(ADDRESS, { driver: "pciback" });
  owner = "quarantine";
  bus.load("e1000");
  bus.hostDrivers.set(ADDRESS, "e1000");
  await take(card);
  await handover().release(card);
  expect(bus.driverOf(card)).toBe("pciback");
  await handover().release(card, { byUser: true });
  expect([bus.driverOf(card), owner]).toEqual(["e1000", "dom0"]);
});

test("an unplugged card is forgotten", async () => {
  const card = await bus.plug(ADDRESS);
  await take(card);
  rmSync(card.sysPath, { recursive: true });
  await handover().release(card);
  expect(openJournal("pci-pciback").entries()).toEqual([]);
  await expect(take(card)).rejects.toMatchObject({ code: "device_gone" });
});
