import { chmodSync, renameSync, rmSync, utimesSync } from "node:fs";
import { join } from "node:path";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { vfioHandover } from "../../../src/devices/pci/vfio.ts";
import { memoryJournals, memoryLog } from "../../fakes/memory.ts";
import { FakePciBus, put } from "../../fakes/pci-bus.ts";

const kernel = vi.hoisted(() => ({ bus: null, groupIsOpen: false }));

vi.mock("node:fs", async (original) => {
  const fs = await original();
  const openSync = (path, flags) => {
    if (kernel.groupIsOpen && path.includes("/vfio/")) throw Object.assign(new Error("busy"), { code: "EBUSY" });
    return fs.openSync(path, flags);
  };
  const writeFile = (path, value) => kernel.bus.write(path, value);
  return { ...fs, openSync, promises: { ...fs.promises, writeFile } };
});

const ADDRESS = "0000:01:00.0";
let bus: FakePciBus;
let openJournal = memoryJournals();

/** Each call stands for a new daemon. */
function handover({ modprobe = "false", nodeTimeoutMs = 10_000 } = {}) {
  const { sys, dev, udevData } = bus;
  const system = { sys, dev, udevData, nodeTimeoutMs, closeTimeoutMs: 0 };
  return vfioHandover({ general: () => ({ modprobe }), log: memoryLog(), openJournal }, system);
}

const take = (card, options) => handover(options).take(card, { live: false });
const binding = (card) => [bus.driverOf(card), bus.overrideOf(card)];

beforeEach(() => {
  bus = new FakePciBus();
  bus.load("vfio-pci");
  Object.assign(kernel, { bus, groupIsOpen: false });
  openJournal = memoryJournals();
});

afterEach(() => {
  vi.useRealTimers();
  bus.close();
});

test.each([
  ["e1000", "(null)"],
  ["uio_pci_generic", "uio_pci_generic"],
  [null, "(null)"],
])("a card goes to vfio-pci, and a later daemon gives it back to %s", async (driver, override) => {
  const card = bus.plug(ADDRESS, { driver, override });
  await take(card);
  await take(card);
  expect(binding(card)).toEqual(["vfio-pci", "vfio-pci"]);
  await handover().release(card);
  await handover().release(card);
  expect(binding(card)).toEqual([driver, override]);
});

test.each([1, 2, 3])("a take that stops for good at write %i is undone by the next daemon", async (fatal) => {
  const card = bus.plug(ADDRESS);
  let writes = 0;
  vi.useFakeTimers({ toFake: ["setTimeout"] });
  await new Promise((crashed) => {
    bus.beforeWrite = () => ++writes === fatal && new Promise(crashed);
    take(card);
  });
  await handover().release(card);
  expect(binding(card)).toEqual(["e1000", "(null)"]);
});

test("nothing changes when the way back cannot be written down", async () => {
  const card = bus.plug(ADDRESS);
  const set = () => {
    throw new Error("disk full");
  };
  openJournal = () => ({ get: () => undefined, set });
  await expect(take(card)).rejects.toThrow("disk full");
  expect(binding(card)).toEqual(["e1000", "(null)"]);
});

test("a card that vfio-pci refuses goes back to its driver", async () => {
  const card = bus.plug(ADDRESS);
  bus.refusing.add("vfio-pci");
  await expect(take(card)).rejects.toThrow(`cannot bind vfio-pci for ${card.label}: EINVAL`);
  expect(binding(card)).toEqual(["e1000", "(null)"]);
});

test("a host driver that does not let go is asked only once", async () => {
  const card = bus.plug(ADDRESS);
  const vfio = handover();
  const writes = vi.fn();
  vi.useFakeTimers({ toFake: ["setTimeout"] });
  let taking = Promise.resolve();
  const letGo = await new Promise((stuck) => {
    bus.beforeWrite = writes.mockImplementation((path) => path.endsWith("unbind") && new Promise(stuck));
    taking = vfio.take(card, { live: false });
  });
  vi.runAllTimers();
  await expect(taking).rejects.toThrow("stop the programs that use it");
  await expect(vfio.take(card, { live: false })).rejects.toThrow("stop the programs that use it");
  expect(writes).toHaveBeenCalledTimes(2);

  vi.useRealTimers();
  writes.mockReset();
  letGo();
  await vi.waitFor(() => vfio.take(card, { live: false }));
  expect(bus.driverOf(card)).toBe("vfio-pci");
});

test("a take waits for the group's node, and then for udev", async () => {
  const card = bus.plug(ADDRESS);
  const record = join(bus.udevData, "c241:7");
  const timesOut = async (words) => {
    await expect(take(card, { nodeTimeoutMs: 0 })).rejects.toThrow(words);
    expect(bus.driverOf(card)).toBe("e1000");
  };
  bus.onVfioBound = () => {};
  put(record, "I:1\n");
  utimesSync(record, 1, 1);
  await timesOut("vfio/7 has not appeared");
  bus.addGroupNode("7");
  await timesOut("udev has not finished");
  put(record, "E:ID_PROCESSING=1\n");
  await timesOut("udev has not finished");

  bus.onVfioBound = () => setTimeout(() => put(record, "I:2\n"), 10);
  await take(card);
  expect(bus.driverOf(card)).toBe("vfio-pci");
});

test("vfio-pci is loaded with the configured program, and its absence names the fix", async () => {
  const card = bus.plug(ADDRESS);
  const [loaded, unloaded] = [bus.driverFolder("vfio-pci"), join(bus.root, "vfio-pci")];
  renameSync(loaded, unloaded);
  await expect(take(card)).rejects.toThrow("load the vfio-pci module at boot");
  await expect(take(card, { modprobe: "/absent" })).rejects.toThrow("not installed");
  expect(binding(card)).toEqual(["e1000", "(null)"]);

  const modprobe = join(bus.root, "modprobe");
  put(modprobe, `#!/bin/sh\nmv "${bus.root}/$1" "${loaded}"\n`);
  chmodSync(modprobe, 0o755);
  await take(card, { modprobe });
  expect(bus.driverOf(card)).toBe("vfio-pci");
});

test("no IOMMU names the fix, and bridges and cards in use are left alone", async () => {
  bus.beforeWrite = vi.fn();
  await expect(take(bus.plug(ADDRESS, { group: null }))).rejects.toThrow("intel_iommu=on");
  const bridge = bus.plug("0000:00:1c.0", { driver: "pcieport", attributes: { secondary_bus_number: 1 } });
  await take(bridge);
  await handover().release(bridge, { byUser: true });
  await handover().take(bus.plug("0000:02:00.0", { driver: "vfio-pci" }), { live: true });
  await take(bus.plug("0000:03:00.0", { driver: "mlx5_vfio_pci" }));
  expect(bus.beforeWrite).not.toHaveBeenCalled();
});

test("a release is refused while a VM has the group open", async () => {
  const card = bus.plug(ADDRESS);
  await take(card);
  kernel.groupIsOpen = true;
  await expect(handover().release(card)).rejects.toMatchObject({ code: "in_use" });
  expect(binding(card)).toEqual(["vfio-pci", "vfio-pci"]);
  kernel.groupIsOpen = false;
  await handover().release(card);
  expect(bus.driverOf(card)).toBe("e1000");
});

test("a card found on vfio-pci leaves it only at the user's wish, and only for a driver", async () => {
  const card = bus.plug(ADDRESS, { driver: "vfio-pci", override: "vfio-pci" });
  await take(card);
  await expect(handover().release(card, { byUser: true })).rejects.toThrow("no host driver takes it");
  expect(binding(card)).toEqual(["vfio-pci", "vfio-pci"]);

  bus.load("e1000");
  bus.hostDrivers.set(ADDRESS, "e1000");
  await handover().release(card);
  expect(bus.driverOf(card)).toBe("vfio-pci");
  await handover().release(card, { byUser: true });
  expect(binding(card)).toEqual(["e1000", "(null)"]);
});

test("a card whose driver was unloaded meanwhile is left ready for it", async () => {
  const card = bus.plug(ADDRESS, { driver: "nvidia" });
  await take(card);
  rmSync(bus.driverFolder("nvidia"), { recursive: true });
  await handover().release(card);
  expect(binding(card)).toEqual([null, "(null)"]);
});

test("a card that took an unplugged one's place is not touched", async () => {
  const card = bus.plug(ADDRESS);
  await take(card);
  renameSync(card.sysPath, join(bus.root, "unplugged"));
  bus.plug(ADDRESS, { driver: "igb" });
  bus.beforeWrite = vi.fn();
  await expect(take(card)).rejects.toMatchObject({ code: "device_gone" });
  await handover().release(card, { byUser: true });
  expect(bus.beforeWrite).not.toHaveBeenCalled();
  expect(openJournal("pci-vfio-pci").entries()).toEqual([]);
});
