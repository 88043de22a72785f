import { mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import * as kernelDriver from "../../../src/devices/usb/usbip-driver.ts";
import { UsbipHandover } from "../../../src/devices/usb/usbip-host.ts";
import { scratchFolder, withFiles } from "../../fakes/device-files.ts";
import { usbDevice } from "../../fakes/devices.ts";
import { memoryJournals, memoryLog } from "../../fakes/memory.ts";

vi.mock("../../../src/devices/usb/usbip-driver.ts");

/** One port of a kernel that records what would hurt it. Its `failAt`th change fails. */
function setUp({ sealed = false, failAt = 0, root = scratchFolder() } = {}) {
  const device = withFiles(usbDevice(), root);
  const authorized = () => readFileSync(join(device.sysPath, "authorized"), "utf8");
  writeFileSync(join(device.sysPath, "authorized"), sealed ? "0" : "1");
  const port = { driver: "usb", listed: false, plug: 1, lastBound: 0, pinned: [], harms: [], changes: 0 };
  const change = (work) => async () => {
    if (++port.changes === failAt) throw new Error("the write failed");
    return work();
  };
  const probe = () => {
    port.driver ??= port.plug ? "usb" : null;
    if (sealed && port.plug === 1 && authorized() === "1") port.harms.push("host drivers bound");
  };
  const driver = {
    loadDriver: async () => {},
    requireRoom() {},
    isBound: () => port.driver === "usbip-host",
    isDriverless: () => port.driver === null,
    isListed: () => port.listed,
    async pin() {
      const { plug } = port;
      port.pinned.push(plug);
      return { close: () => port.pinned.splice(port.pinned.indexOf(plug), 1) };
    },
    unbind: change(() => Object.assign(port, { driver: null })),
    bind: change(() => Object.assign(port, { driver: "usbip-host", listed: true, lastBound: port.plug })),
    unlist: change(() => {
      if (driver.isBound() || !port.pinned.includes(port.lastBound)) port.harms.push("kernel crash");
      port.listed = false;
      probe();
    }),
    offerToHost: change(probe),
  };
  for (const [name, mock] of Object.entries(kernelDriver)) mock.mockImplementation(driver[name]);
  const openJournal = memoryJournals();
  if (sealed) openJournal("usb-defaults").set("usbcore", "1");
  const context = { general: () => ({ modprobe: "modprobe" }), log: memoryLog(), openJournal };
  return {
    device,
    port,
    authorized,
    restart() {
      port.pinned = [];
      return new UsbipHandover(context);
    },
    unplug(successorsDriver = null) {
      renameSync(device.sysPath, `${device.sysPath}.gone`);
      Object.assign(port, { driver: successorsDriver, plug: successorsDriver ? 2 : 0 });
      if (driver.isBound()) port.lastBound = 2;
    },
  };
}

const CLEAN = { listed: false, pinned: [], harms: [] };
const FRESH = { live: false };

test.each([false, true])("both steps can be repeated, also by a later daemon (sealed: %s)", async (sealed) => {
  const { device, port, authorized, restart } = setUp({ sealed });
  const first = restart();
  await first.take(device, FRESH);
  await first.take(device, FRESH);
  await restart().take(device, { live: true });
  expect([port.driver, port.changes, authorized()]).toEqual(["usbip-host", 2, "1"]);
  await restart().release(device);
  await restart().release(device);
  expect([port, authorized()]).toMatchObject([{ ...CLEAN, driver: "usb" }, sealed ? "0" : "1"]);
});

test.each([1, 2, 3, 4])("a later daemon undoes everything after change %i has failed", async (failAt) => {
  const { device, port, authorized, restart } = setUp({ sealed: true, failAt });
  const first = restart();
  await expect(first.take(device, FRESH).then(() => first.release(device))).rejects.toThrow("the write failed");
  await restart().release(device);
  expect([port, authorized()]).toMatchObject([{ ...CLEAN, driver: "usb" }, "0"]);
});

test.each([null, "usb", "usbip-host"])("an unplug clears the port, whose next device has driver %s", async (next) => {
  const { device, port, restart, unplug } = setUp();
  const handover = restart();
  await handover.take(device, FRESH);
  unplug(next);
  await handover.release(device);
  expect(port).toMatchObject({ ...CLEAN, driver: next && "usb" });
});

test("the entry of a device that the kernel may have freed is left alone", async () => {
  const { device, port, restart, unplug } = setUp();
  await restart().take(device, FRESH);
  unplug();
  await restart().release(device);
  expect(port).toMatchObject({ ...CLEAN, listed: true });
});

test("a device that is gone, that a hypervisor holds, or that came by USB/IP is not touched", async () => {
  const root = join(scratchFolder(), "vhci_hcd.0");
  mkdirSync(root);
  const imported = setUp({ root });
  await expect(imported.restart().take(imported.device, FRESH)).rejects.toMatchObject({ code: "unsupported" });
  await imported.restart().release(imported.device);

  const { device, port, restart, unplug } = setUp();
  await restart().take(device, { live: true });
  unplug("usb");
  await expect(restart().take(device, FRESH)).rejects.toMatchObject({ code: "device_gone" });
  expect([imported.port.changes, port.changes]).toEqual([0, 0]);
});
