import { describe, expect, test } from "vitest";
import { blockDevice, evdevDevice, pciDevice } from "../../fakes/devices.ts";
import { startDaemon, useOwnClock } from "./running-daemon.ts";
import { camera, headset, stick } from "./support.ts";

useOwnClock();

const CAMERAS = { targetVm: "work", allow: [{ interfaceClass: 14 }] };
const HEADSETS = { targetVm: "work", skipOnSuspend: true, allow: [{ interfaceClass: 1 }] };
const RULES = {
  usbPassthrough: [CAMERAS, HEADSETS, { targetVm: "work", allow: [{ interfaceClass: 8 }] }],
  pciPassthrough: [{ targetVm: "work", allow: [{ deviceClass: 2 }] }],
  evdevPassthrough: [{ targetVm: "work", allow: [{ name: "AT " }] }],
  blockPassthrough: [{ targetVm: "work", allow: [{ label: "DATA" }] }],
};
const KINDS = { usb: camera, pci: pciDevice, evdev: evdevDevice, block: () => blockDevice({ fsLabel: "DATA" }) };

async function expectInOnlyAtWake(daemon, device, vm = "work") {
  expect(daemon.vmOf(device)).toBe(null);
  await daemon.wake();
  expect(daemon.vmOf(device)).toBe(vm);
}

describe("nothing enters a VM until the wake", () => {
  test("a stick that the host unmounts", async () => {
    const device = stick();
    const daemon = await startDaemon(RULES);
    daemon.world.host.protect(device, "it backs a mount");
    await daemon.plug(device);
    await daemon.sleep();
    daemon.world.host.protect(device, null);
    await daemon.settle();
    await expectInOnlyAtWake(daemon, device);
  });

  test.each(Object.keys(KINDS))("a %s device for which a reload adds a rule", async (kind) => {
    const device = KINDS[kind]();
    const daemon = await startDaemon({}, [device]);
    await daemon.sleep();
    await daemon.reload(RULES);
    await expectInOnlyAtWake(daemon, device);
  });

  test.each(["usb", "pci"])("a %s device that a confined guest has suspended and now resumes", async (kind) => {
    const device = KINDS[kind]();
    const daemon = await startDaemon(RULES, [device]);
    expect(await daemon.askAsGuest(`${kind}_suspend`)).toMatchObject({ result: "ok" });
    await daemon.sleep();
    await daemon.askAsGuest(`${kind}_resume`);
    await expectInOnlyAtWake(daemon, device);
  });

  test.each(["usb_resume", "usb_attach"])("a device that the host asks for with %s", async (action) => {
    const device = camera();
    const daemon = await startDaemon(RULES, [device]);
    await daemon.sleep();
    await daemon.ask(action, action === "usb_attach" ? { device: device.id } : {});
    await expectInOnlyAtWake(daemon, device);
  });

  test("a device that an answer sends to a VM, and the reply says so", async () => {
    const daemon = await startDaemon({ usbAuthorization: { enable: true, unmatched: "block" } });
    const device = await daemon.plug(camera());
    await daemon.sleep();
    const { error } = await daemon.ask("usb_allow", { device: device.id, vm: "work" });
    expect(error).toMatch(/accepted.*until the host wakes/);
    await expectInOnlyAtWake(daemon, device);
  });

  test("a device that was plugged in while the daemon restarted", async () => {
    const daemon = await startDaemon(RULES);
    await daemon.sleep();
    daemon.world.close();
    const device = await daemon.plug(camera());
    await daemon.restart();
    await expectInOnlyAtWake(daemon, device);
  });
});

describe("each reason to be out ends by itself", () => {
  test.each(["usb", "pci"])("a %s suspend that comes after logind's signal outlasts the wake", async (kind) => {
    const device = KINDS[kind]();
    const daemon = await startDaemon(RULES, [device]);
    await daemon.sleep();
    await daemon.ok(`${kind}_suspend`);
    await daemon.wake();
    expect(daemon.vmOf(device)).toBe(null);
    await daemon.ok(`${kind}_resume`);
    expect(daemon.vmOf(device)).toBe("work");
  });

  test("a resume during the sleep ends the suspension, and the wake ends the sleep", async () => {
    const device = camera();
    const daemon = await startDaemon(RULES, [device]);
    await daemon.ok("usb_suspend");
    await daemon.sleep();
    await daemon.ask("usb_resume");
    await expectInOnlyAtWake(daemon, device);
  });

  test("a device with skipOnSuspend that is replugged during the sleep returns at once", async () => {
    const device = headset();
    const daemon = await startDaemon(RULES, [device]);
    await daemon.sleep();
    await daemon.unplug(device);
    expect(daemon.vmOf(await daemon.plug(headset()))).toBe("work");
  });
});

test("a sleep that release 2.0 began ends at the wake, and no later start begins it again", async () => {
  const [device, onHost] = [camera(), headset()];
  const daemon = await startDaemon({ usbPassthrough: [CAMERAS] }, [device, onHost]);
  daemon.world.close();
  const asleep = { managed: true, mustChoose: true, vm: null, suspended: true, suspendedBy: "sleep" };
  for (const { id } of [device, onHost]) daemon.world.openJournal("intents").set(id, asleep);
  await daemon.restart();
  await expectInOnlyAtWake(daemon, device);
  await daemon.restart();
  expect(daemon.vmOf(device)).toBe("work");
});
