// detachOnSleep under the real logind. It does all that it would, but the lab only "sleeps" while a file exists.
import { afterAll, beforeAll, expect, test } from "vitest";
import { type Daemon, type UsbDevice, useLab, type Vm, waitFor } from "./harness/index.ts";

const lab = useLab({ shared: true });

const asleep = "/run/lab/asleep";
const dropIn = "/run/systemd/system/systemd-suspend.service.d/lab.conf";
const standIn = `sh -c 'touch ${asleep}; while [ -e ${asleep} ]; do sleep 0.5; done'`;

let vm: Vm;
let daemon: Daemon;
let keyboard: UsbDevice;
let mouse: UsbDevice;
let ownDisk: string;

const configWith = (blockPassthrough) => ({
  vms: [vm.config],
  usbPassthrough: [
    { targetVm: "work", allow: [{ bus: 1, port: 1 }], skipOnSuspend: true },
    { targetVm: "work", allow: [{ bus: 1, port: 2 }] },
  ],
  pciPassthrough: [{ targetVm: "work", allow: [{ vendorId: "8086", deviceId: "100e" }] }],
  blockPassthrough,
  general: { detachOnSleep: true, api: { transports: ["unix"] } },
});

const held = () => vm.openUsbNodes();
const types = async () => (await vm.devices()).map(({ type }) => type).sort();
const hasSleepLock = async () => /vhotplug.*sleep.*delay/.test(await lab.run(["systemd-inhibit", "--list"]));

async function sleep() {
  await waitFor("the sleep lock", hasSleepLock);
  await waitFor("the last sleep to end", async () => (await lab.exec(["systemctl", "suspend"])).code === 0);
  await waitFor("the host to sleep", () => lab.exists(asleep));
}

async function wake() {
  await lab.run(["rm", asleep]);
}

beforeAll(async () => {
  await lab.writeFile(dropIn, `[Service]\nExecStart=\nExecStart=${standIn}\n`);
  await lab.run("systemctl daemon-reload");
  keyboard = await lab.plugUsb("kbd", { port: 1 });
  mouse = await lab.plugUsb("mouse", { port: 2 });
  ownDisk = await (await lab.plugUsb("storage", { serial: "own" })).blockNode();
  await lab.run("udevadm settle");
  // The VM has a disk of its own, which a broad rule matches too. It would let go of that one at once if asked.
  const args = ["-drive", `file=${ownDisk},format=raw,if=none,id=own`, "-device", "usb-storage,drive=own,id=boot"];
  vm = await lab.startVm("work", { rootPorts: 1, args });
  daemon = await lab.startDaemon({
    config: configWith([{ targetVm: "work", allow: [{ partition: 0, serial: "own" }] }]),
  });
  await waitFor("the USB devices to be attached", async () => (await held()).length === 2);
});

afterAll(() => lab.run(`rm -f ${dropIn} ${asleep}; systemctl daemon-reload`));

test("devices leave before the host sleeps and return after, unless their rule says to stay or they are the VM's own", async () => {
  await sleep();
  expect(await types()).toEqual(["usb-host", "usb-storage"]);
  await expect.poll(held).toEqual([keyboard.node]);
  expect(await hasSleepLock()).toBe(false);

  await wake();
  await expect.poll(held).toEqual([keyboard.node, mouse.node]);
  await waitFor("the next sleep lock", hasSleepLock);
});

test("the VM's own disk stays when the rule that matches it is removed", async () => {
  await daemon.writeConfig(configWith([]));
  expect(await lab.api({ action: "reload" })).toMatchObject({ result: "ok" });
  const statusOfDisk = async () =>
    (await lab.api({ action: "status" })).devices.find(({ sys_name }) => `/dev/${sys_name}` === ownDisk);
  await expect.poll(statusOfDisk).toMatchObject({ vm: "work", reason: expect.stringContaining("somebody else") });
  expect(await types()).toContain("usb-storage");
});

test.each(["before", "after"])("devices come back when the daemon is restarted %s the wake", async (when) => {
  await sleep();
  await daemon.kill9();
  if (when === "after") await wake();
  daemon = await lab.startDaemon();
  if (when === "before") {
    await daemon.waitForLog("The host is going to sleep");
    expect(await held()).toEqual([keyboard.node]);
    await wake();
  }
  await expect.poll(held).toEqual([keyboard.node, mouse.node]);
});

test("a card that the guest does not release holds up no other device, and the log names it", async () => {
  const card = await lab.plugNic(0);
  await expect.poll(types).toContain("vfio-pci");
  // A replug puts the mouse behind the card in the daemon's list.
  await mouse.unplug();
  mouse = await lab.plugUsb("mouse", { port: 2 });
  await expect.poll(held).toEqual([keyboard.node, mouse.node]);

  await sleep();
  expect(await types()).toEqual(["usb-host", "usb-storage", "vfio-pci"]);
  await daemon.waitForLog(new RegExp(`${card.address}.* is still in work`));
  await daemon.waitForLog("InhibitDelayMaxSec");
  await wake();
  await expect.poll(held).toEqual([keyboard.node, mouse.node]);
});
