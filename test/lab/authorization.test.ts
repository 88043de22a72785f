import { beforeAll, describe, expect, test } from "vitest";
import { apiSocket, type Daemon, type LineConnection, useLab, type Vm, vmSocket, waitFor } from "./harness/index.ts";

const lab = useLab({ shared: true });

const config = {
  // `bare` has no USB controller, so every attach to it fails.
  vms: ["work", "media", "bare"].map((name) => ({ name, type: "qemu", socket: vmSocket(name) })),
  usbPassthrough: [
    { targetVm: "work", allow: [{ serial: "matched" }] },
    { allowedVms: ["work", "media", "bare"], allow: [{ serial: "roaming" }] },
  ],
  usbAuthorization: {
    enable: true,
    promptTimeout: 600,
    hostAllow: [{ onlyInterfaces: ["mass-storage"] }, { serial: "own" }],
    hostDeny: [{ serial: "denied" }],
  },
  general: { api: { transports: ["unix"] } },
};

let daemon: Daemon;
let events: LineConnection;
let work: Vm;

async function startDaemon() {
  daemon = await lab.startDaemon({ config });
  events = await lab.connect(apiSocket);
  events.send({ action: "enable_notifications", all: true });
  await events.nextJson((message) => message.result === "ok");
}

beforeAll(async () => {
  work = await lab.startVm("work");
  await startDaemon();
});

const isRequestFor = (device) => (message) =>
  message.event === "usb_request" && message.usb_device.device_node === device.node;
const wasAskedAbout = (device) => events.unread.map((line) => JSON.parse(line)).some(isRequestFor(device));
const isAuthorized = async (device) => (await lab.attribute(`${device.sysPath}/authorized`)) === "1";
const holds = async (vm, device) => (await vm.openUsbNodes()).includes(device.node);
const gadget = (interfaces, more) => lab.plugGadget({ vendorId: "1209", productId: "0001", interfaces, ...more });

async function succeed(request) {
  expect(await lab.api(request)).toMatchObject({ result: "ok" });
}

function reach(device, state) {
  return waitFor(`${device.sysName} to be ${state}`, async () => {
    const { devices } = await lab.api({ action: "status" });
    return devices.find((entry) => entry.sys_name === device.sysName && entry.state === state);
  });
}

function bind(device, driver) {
  return waitFor(`${driver} on ${device.sysName}`, async () => (await device.drivers()).includes(driver));
}

async function answer(device, fields) {
  const { nonce } = await events.nextJson(isRequestFor(device));
  await succeed({ action: "usb_response", nonce, verdict: "allow", scope: "device", permanent: false, ...fields });
}

/** The kernel's log also shows a driver that was there for only a moment. */
async function hostInputsOn(device) {
  const log = await lab.run(["dmesg"]);
  return log.split("\n").filter((line) => line.includes("input: ") && line.includes(`/${device.sysName}:`));
}

describe("a device for the host", () => {
  test("an unknown keyboard gets no driver until it is allowed", async () => {
    const keyboard = await lab.plugUsb("kbd", { port: 1, serial: "unknown" });
    const request = await events.nextJson(isRequestFor(keyboard));
    expect(request).toMatchObject({
      risk: { level: "high" },
      usb_device: { interfaces: ":030101:", serial: "unknown" },
    });
    expect(await isAuthorized(keyboard)).toBe(false);
    expect(await hostInputsOn(keyboard)).toEqual([]);
    await succeed({
      action: "usb_response",
      nonce: request.nonce,
      verdict: "allow",
      scope: "device",
      permanent: false,
    });
    await bind(keyboard, "usbhid");
    expect(await hostInputsOn(keyboard)).toHaveLength(1);
    await keyboard.unplug();
  });

  test("a device swapped in during a prompt does not get its answer", async () => {
    const mouse = await lab.plugUsb("mouse", { port: 2 });
    const { nonce } = await events.nextJson(isRequestFor(mouse));
    // The daemon gets the answer before it has heard of the swap.
    await lab.run("udevadm control --stop-exec-queue");
    await mouse.unplug();
    const plugged = lab.plugUsb("kbd", { port: 2 });
    await waitFor("the keyboard", () => lab.exists(`${mouse.sysPath}/authorized`));
    await lab.api({ action: "usb_response", nonce, verdict: "allow", scope: "device", permanent: false });
    await lab.run("udevadm control --start-exec-queue");
    const keyboard = await plugged;
    await events.nextJson(isRequestFor(keyboard));
    expect(await isAuthorized(keyboard)).toBe(false);
    expect(await hostInputsOn(keyboard)).toEqual([]);
    await keyboard.unplug();
  });

  test("a storage-only rule admits two storage protocols, but not storage with a keyboard", async () => {
    const stick = await gadget(["08:06:50/08:06:62"]);
    const typist = await gadget(["storage", "keyboard"]);
    await waitFor("the stick to be authorized", () => isAuthorized(stick));
    const { risk } = await events.nextJson(isRequestFor(typist));
    expect(risk.reasons[0]).toMatch(/can also act as a keyboard/);
    expect([wasAskedAbout(stick), await isAuthorized(typist)]).toEqual([false, false]);
    for (const device of [stick, typist]) await device.unplug();
  });

  test("a hub is let through, but not one that is also a keyboard, nor a denied device behind it", async () => {
    const hub = await lab.plugUsb("hub", { port: 3 });
    const denied = await lab.plugUsb("kbd", { port: "3.1", serial: "denied" });
    const impostor = await gadget(["09:00:00", "keyboard"], { deviceClass: "09:00:00" });
    await events.nextJson(isRequestFor(impostor));
    await reach(denied, "blocked");
    expect([await isAuthorized(impostor), await isAuthorized(denied)]).toEqual([false, false]);
    expect([wasAskedAbout(hub), wasAskedAbout(denied)]).toEqual([false, false]);
    for (const device of [impostor, denied, hub]) await device.unplug();
  });

  test("approved devices come back without a prompt, and a restart does not interrupt them", async () => {
    const plugMicrophone = () => gadget(["01:01:00", "01:02:00"], { serial: "microphone", port: 0 });
    const plugKeyboard = () => lab.plugUsb("kbd", { port: 4, serial: "remembered" });
    const [first, keyboard, mouse] = [
      await plugMicrophone(),
      await plugKeyboard(),
      await lab.plugUsb("mouse", { port: 5 }),
    ];
    for (const device of [first, keyboard, mouse]) await answer(device, { permanent: device !== mouse });
    for (const device of [first, keyboard]) await device.unplug();
    const microphone = await plugMicrophone();
    await waitFor("the microphone", () => lab.exists(`${microphone.sysPath}/${microphone.sysName}:1.1`));
    expect(wasAskedAbout(microphone)).toBe(false);
    // An interface that was deauthorized in between would be a new folder.
    const folders = () => lab.run(`ls -di ${microphone.sysPath}/*:1.0 ${mouse.sysPath}/*:1.0`);
    const before = await folders();

    await daemon.stop();
    await startDaemon();
    const again = await plugKeyboard();
    await bind(again, "usbhid");
    expect(await folders()).toBe(before);
    expect((await lab.api({ action: "status" })).prompts).toEqual([]);
    expect(wasAskedAbout(again)).toBe(false);
    for (const device of [microphone, mouse, again]) await device.unplug();
  });
});

describe("a device for a VM", () => {
  test("never prompts, stays off the host through a reset, and leaves its port fit for the next", async () => {
    const keyboard = await lab.plugUsb("kbd", { port: 6, serial: "matched" });
    await reach(keyboard, "attached");
    expect(await work.devices()).toMatchObject([{ attached: true }]);
    expect(await lab.attribute(`${keyboard.sysPath}/bConfigurationValue`)).toBe("1");
    const resets = async () => (await lab.run(["dmesg"])).split(`usb ${keyboard.sysName}: reset `).length;
    const before = await resets();
    await succeed({ action: "usb_reset", device_node: keyboard.node });
    expect(await resets()).toBeGreaterThan(before);
    await reach(keyboard, "attached");
    expect([wasAskedAbout(keyboard), await hostInputsOn(keyboard)]).toEqual([false, []]);

    await work.freeze();
    await keyboard.unplug();
    const own = await lab.plugUsb("kbd", { port: 6, serial: "own" });
    await work.thaw();
    await bind(own, "usbhid");
    await own.unplug();
  });

  test("stays off the host through a failed attach, a move, a killed VM and a killed daemon", async () => {
    const [media] = [await lab.startVm("media"), await lab.startVm("bare", { usbPorts: 0 })];
    const keyboard = await lab.plugUsb("kbd", { port: 7, serial: "roaming" });
    const attach = (vm) => lab.api({ action: "usb_attach", device_node: keyboard.node, vm });
    await reach(keyboard, "choosing");
    expect(await attach("bare")).toMatchObject({ result: "failed" });
    expect(await attach("work")).toMatchObject({ result: "ok" });
    expect(await attach("media")).toMatchObject({ result: "ok" });
    expect([await holds(work, keyboard), await holds(media, keyboard)]).toEqual([false, true]);

    await media.kill();
    await reach(keyboard, "waiting");
    await waitFor("the keyboard to be deauthorized", async () => !(await isAuthorized(keyboard)));
    await media.start();
    await reach(keyboard, "attached");

    // Asks the kernel for a driver, as QEMU does when it lets go, and as loading any USB module does.
    const probe = () => lab.writeFile("/sys/bus/usb/drivers_probe", `${keyboard.sysName}:1.0`);
    const folder = () => lab.run(`ls -di ${keyboard.sysPath}/*:1.0`);
    const before = await folder();
    await daemon.kill9();
    await probe();
    await startDaemon();
    await reach(keyboard, "attached");
    expect([await folder(), await holds(media, keyboard)]).toEqual([before, true]);

    await daemon.kill9();
    await media.quit();
    await probe();
    expect([await keyboard.drivers(), await hostInputsOn(keyboard)]).toEqual([[], []]);

    // The port is still claimed, for a device that the next daemon never sees.
    await keyboard.unplug();
    const own = await lab.plugUsb("kbd", { port: 7, serial: "own" });
    await startDaemon();
    await bind(own, "usbhid");
    await own.unplug();
  });
});

test("a reload lifts the guard, and another seals what a VM got meanwhile", async () => {
  const reload = async (enable) => {
    await daemon.writeConfig({ ...config, usbAuthorization: { ...config.usbAuthorization, enable } });
    await succeed({ action: "reload" });
  };
  const denied = await lab.plugUsb("kbd", { port: 10, serial: "denied" });
  await reach(denied, "blocked");
  await reload(false);
  await bind(denied, "usbhid");
  const keyboard = await lab.plugUsb("kbd", { port: 11, serial: "matched" });
  await reach(keyboard, "attached");
  const before = await hostInputsOn(keyboard);

  await reload(true);
  await waitFor("the denied keyboard to be blocked again", async () => !(await isAuthorized(denied)));
  await succeed({ action: "usb_suspend" });
  expect([await isAuthorized(keyboard), await hostInputsOn(keyboard)]).toEqual([false, before]);
  await succeed({ action: "usb_resume" });
  for (const device of [denied, keyboard]) await device.unplug();
});

test("new devices stay blocked when the daemon dies, on a new controller too, until one command restores all", async () => {
  const sealed = await lab.plugUsb("kbd", { port: 8, serial: "matched" });
  await reach(sealed, "attached");
  await daemon.kill9();
  await work.kill();
  await lab.run("cd /sys/bus/platform/drivers/dummy_hcd; echo dummy_hcd.3 > unbind; echo dummy_hcd.3 > bind");
  const blocked = [await lab.plugUsb("kbd", { port: 9 }), await gadget(["keyboard"], { port: 3 })];
  for (const device of blocked) expect(await isAuthorized(device)).toBe(false);

  await lab.run("rm -r /etc/vhotplug");
  const restored = await lab.exec("vhotplug restore");
  expect(restored).toEqual({ code: 0, stdout: expect.stringContaining("1-9: authorized"), stderr: "" });
  for (const device of [...blocked, sealed]) await bind(device, "usbhid");
  const defaults = await lab.run(
    "cat /sys/bus/usb/devices/usb*/authorized_default /sys/module/usbcore/*/authorized_default",
  );
  expect(new Set(defaults.split("\n"))).toEqual(new Set(["1"]));
  await sealed.unplug();
  await bind(await lab.plugUsb("kbd", { port: 8 }), "usbhid");
});
