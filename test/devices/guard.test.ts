import { join } from "node:path";
import { expect, test } from "vitest";
import { AuthorizationDefaults } from "../../src/devices/usb/defaults.ts";
import { KernelUsbGuard } from "../../src/devices/usb/guard.ts";
import { PortClaims } from "../../src/devices/usb/port-claims.ts";
import { usbReader } from "../../src/devices/usb/reader.ts";
import { usbfsHandover } from "../../src/devices/usb/usbfs-handover.ts";
import { memoryJournals, memoryLog } from "../support/memory.ts";
import { fakeMachine, noConfig, recordOf } from "./fake-machine.ts";

function setUp() {
  const machine = fakeMachine();
  const { sys, proc } = machine.roots;
  const usbcore = machine.write(join(sys, "module/usbcore/parameters"), { authorized_default: 1 });
  const journals = memoryJournals();
  const defaults = (openJournal = journals) => new AuthorizationDefaults(openJournal, sys, proc);
  const guard = (openJournal) => new KernelUsbGuard(defaults(openJournal), new PortClaims(memoryLog()), memoryLog());
  const settings = (...folders) => folders.map((folder) => machine.read(folder, "authorized_default")).join(" ");
  return { machine, usbcore, defaults, guard, settings };
}

const read = (sysPath) => usbReader.read(recordOf(sysPath), noConfig);

test("a later daemon puts back each controller's own default, and lets in what that default would", async () => {
  const { machine, usbcore, guard, settings } = setUp();
  const hubs = [1, 2, 0].map((value, index) => machine.rootHub(index + 1, { authorized_default: value }));
  guard().enable();
  guard().enable();
  const late = machine.rootHub(4, { authorized_default: 0 });
  guard().enable();
  expect(settings(usbcore, ...hubs)).toBe("0 0 0 0");
  const devices = [...hubs, late].map((hub) => machine.plug(hub, 1, { authorized: 0 }));
  devices.push(machine.plug(hubs[1], 2, { authorized: 0 }));
  machine.write(devices[4], { "port/connect_type": "hardwired" });
  await guard().restore();
  expect(settings(usbcore, ...hubs, late)).toBe("1 1 2 0 1");
  expect(devices.map((sysPath) => machine.read(sysPath, "authorized")).join(" ")).toBe("1 0 0 1 1");
});

test("a controller that appears open is closed, but only while the guard is on", async () => {
  const { machine, guard, settings } = setUp();
  const running = guard();
  running.enable();
  const hub = machine.rootHub(1);
  running.controllersChanged();
  expect(settings(hub)).toBe("0");
  await running.restore();
  running.controllersChanged();
  expect(settings(hub)).toBe("1");
});

test("changes nothing that it could not record, and restores nothing that it did not change", async () => {
  const { machine, usbcore, guard, settings } = setUp();
  const full = (name) => ({ ...memoryJournals()(name), set: () => expect.unreachable("disk full") });
  const [open, closed] = [machine.rootHub(1), machine.rootHub(2, { authorized_default: 0 })];
  expect(() => guard(full).enable()).toThrow("disk full");
  await guard().restore();
  expect(settings(usbcore, open, closed)).toBe("1 1 0");
});

test.each([
  ["ro quiet", "1 1"],
  ["usbcore.authorized_default=0 usbcore.authorized_default=2 quiet", "2 2"],
])("with the journal lost and %j on the command line, restoring gives %s", async (cmdline, expected) => {
  const { machine, usbcore, defaults, settings } = setUp();
  const hub = machine.rootHub(1);
  machine.write(machine.roots.proc, { cmdline });
  defaults().deny();
  expect((await defaults(memoryJournals()).restore()).problems).toEqual([]);
  expect(settings(usbcore, hub)).toBe(expected);
});

test("a device that is swapped in does not inherit an approval", async () => {
  const { machine, guard } = setUp();
  const hub = machine.rootHub(1);
  const approved = read(machine.plug(hub, 1, { authorized: 0 }));
  const pending = guard().setAuthorized(approved, true);
  machine.unplug(approved.sysPath);
  const successor = read(machine.plug(hub, 1, { authorized: 0 }));
  await expect(pending).rejects.toMatchObject({ code: "device_gone" });
  expect(guard().isAuthorized(successor)).toBe(false);
  await guard().setAuthorized(successor, true);
  expect(guard().isAuthorized(successor)).toBe(true);
});

test("with authorization off, a hand-over only authorizes a device that is not", async () => {
  const { machine } = setUp();
  const device = read(machine.plug(machine.rootHub(1), 1, { authorized: 0 }));
  const handover = usbfsHandover(new PortClaims(memoryLog()), () => false);
  await handover.take(device, { live: false });
  await handover.release(device);
  expect(machine.read(device.sysPath, "authorized")).toBe("1");
});
