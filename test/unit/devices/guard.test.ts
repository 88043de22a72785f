import { rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { AuthorizationDefaults } from "../../../src/devices/usb/defaults.ts";
import { KernelUsbGuard } from "../../../src/devices/usb/guard.ts";
import { PortClaims } from "../../../src/devices/usb/port-claims.ts";
import { usbReader } from "../../../src/devices/usb/reader.ts";
import { usbfsHandover } from "../../../src/devices/usb/usbfs-handover.ts";
import { journalsIn } from "../../../src/state/journal.ts";
import { retryWrites } from "../../../src/state/save-later.ts";
import { fakeMachine, noConfig, recordOf } from "../../fakes/machine.ts";
import { memoryJournals, memoryLog } from "../../fakes/memory.ts";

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

test("restores nothing that it did not change", async () => {
  const { machine, usbcore, guard, settings } = setUp();
  const [open, closed] = [machine.rootHub(1), machine.rootHub(2, { authorized_default: 0 })];
  await guard().restore();
  expect(settings(usbcore, open, closed)).toBe("1 1 0");
});

test.each(["itself", "a later daemon, once there is room"])(
  "with a full runtimeDir it still blocks, and the earlier defaults are put back by %s",
  async (who) => {
    const { machine, usbcore, guard, settings } = setUp();
    // A file is in the way of the folder.
    const runtimeDir = join(machine.write(machine.roots.etc, { run: "" }), "run");
    const journals = () => journalsIn(runtimeDir, memoryLog());
    const hubs = [machine.rootHub(1), machine.rootHub(2, { authorized_default: 2 })];
    const running = guard(journals());
    running.enable();
    expect([settings(usbcore, ...hubs), running.check()]).toEqual(["0 0 0", null]);
    if (who !== "itself") {
      rmSync(runtimeDir);
      retryWrites();
    }
    const restoring = who === "itself" ? running : guard(journals());
    await restoring.restore();
    expect([settings(usbcore, ...hubs), restoring.check()]).toEqual(["1 1 2", null]);
  },
);

function watched(guard) {
  const seen = { changes: 0 };
  const watch = guard.watch(() => seen.changes++);
  onTestFinished(() => watch.close());
  guard.enable();
  return seen;
}

test("a default that another program opens is closed again, without anybody asking", async () => {
  const { machine, usbcore, guard, settings } = setUp();
  const hub = machine.rootHub(1);
  const seen = watched(guard());
  for (const folder of [hub, usbcore]) {
    seen.changes = 0;
    machine.write(folder, { authorized_default: 1 });
    await expect.poll(() => [settings(usbcore, hub), seen.changes > 0]).toEqual(["0 0", true]);
  }
});

test("a blocked device that another program authorizes is reported", async () => {
  const { machine, guard } = setUp();
  const device = read(machine.plug(machine.rootHub(1), 1, { authorized: 0 }));
  const running = guard();
  const seen = watched(running);
  expect(running.isAuthorized(device)).toBe(false);
  machine.write(device.sysPath, { authorized: 1 });
  await expect.poll(() => seen.changes).toBeGreaterThan(0);
});

test("a controller that cannot be closed is reported and retried, and holds up no other", async () => {
  const { machine, usbcore, guard, settings } = setUp();
  const [stuck, other] = [machine.rootHub(1), machine.rootHub(2)];
  const setting = join(stuck, "authorized_default");
  rmSync(setting);
  // Not even root can write to this file.
  symlinkSync("/proc/version", setting);
  const running = guard();
  watched(running);
  expect([settings(usbcore, other), running.check()]).toEqual(["0 0", expect.stringContaining("not blocked")]);

  rmSync(setting);
  machine.write(stuck, { authorized_default: 1 });
  await expect.poll(() => settings(stuck)).toBe("0");
  expect(running.check()).toBe(null);
});

test.each([
  ["leaves a VM", (claims, device) => usbfsHandover(claims, () => true).release(device)],
  ["was left by an earlier daemon", (claims, device) => new KernelUsbGuard(null, claims).setAuthorized(device, false)],
])("a sealed device that %s is deauthorized before its port is freed", async (_, unseal) => {
  const { machine } = setUp();
  const device = read(machine.plug(machine.rootHub(1), 1, { authorized: 1 }));
  const whenFreed = [];
  const free = async () => void whenFreed.push(machine.read(device.sysPath, "authorized"));
  await unseal({ has: () => true, free }, device);
  expect(whenFreed).toEqual(["0"]);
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
  const device = read(machine.plug(machine.rootHub(1), 1, { authorized: 0, bConfigurationValue: 1 }));
  const handover = usbfsHandover(new PortClaims(memoryLog()), () => false);
  await handover.take(device, { live: false });
  await handover.release(device);
  expect(machine.read(device.sysPath, "authorized")).toBe("1");
});
