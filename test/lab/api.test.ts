import { expect, test } from "vitest";
import { useLab, vmSocket, waitFor } from "./harness/index.ts";

const lab = useLab();

const CAMERA = { vendorId: "1d6b", productId: "0c01", product: "Camera", serial: "CAM1" };
/** The kernel's own loopback address. */
const LOCAL_CID = 1;
const UNIX = "-t unix";
const TCP = "-t tcp";
const VSOCK = `-t vsock -c ${LOCAL_CID}`;

function config() {
  return {
    vms: [
      { name: "work", type: "qemu", socket: vmSocket("work") },
      { name: "chat", type: "qemu", socket: vmSocket("chat") },
    ],
    usbPassthrough: [
      { targetVm: "chat", allow: [{ vendorId: CAMERA.vendorId, productId: CAMERA.productId }] },
      { allowedVms: ["work", "chat"], allow: [{ interfaceClass: 3 }] },
    ],
    general: { api: { transports: ["unix", "tcp", "vsock"], allowedCids: [LOCAL_CID] } },
  };
}

const must = (line) => lab.run(`vhotplugcli ${line}`);
const holds = (vm, ...devices) =>
  expect.poll(() => vm.openUsbNodes(), { timeout: 30_000 }).toEqual(devices.map((device) => device.node).sort());
const stateOf = async (device) =>
  (await lab.api({ action: "status" })).devices.find((entry) => entry.sys_name === device.sysName)?.state;
const reaches = (device, state) =>
  waitFor(`${device.sysName} to be ${state}`, async () => (await stateOf(device)) === state);

test("a keyboard moves between two guests over each transport, and types where it is", async () => {
  const guests = { work: await lab.startGuest("work"), chat: await lab.startGuest("chat") };
  const daemon = await lab.startDaemon({ config: config() });
  const listener = await lab.spawn(`exec vhotplugcli ${VSOCK} listen --json`);
  await waitFor("the subscription", () => listener.output.stderr.includes("Listening"));
  const keyboard = await lab.plugUsb("kbd");
  await waitFor("the question", () => listener.output.stdout.includes("usb_select_vm"));

  for (const [transport, to, from, asker] of [
    [UNIX, "work", "chat", "uid 0"],
    [TCP, "chat", "work", "TCP client 127.0.0.1"],
    [VSOCK, "work", "chat", `CID ${LOCAL_CID}`],
  ]) {
    await must(`${transport} usb attach ${keyboard.sysName} --vm ${to}`);
    expect([await guests[to].openUsbNodes(), await guests[from].openUsbNodes()]).toEqual([[keyboard.node], []]);
    await daemon.waitForLog(new RegExp(`${asker} .*asks to attach .* to ${to}`));

    await waitFor(
      "the other guest to lose it",
      async () => !/USB Keyboard/.test(await guests[from].run("cat /proc/bus/input/devices")),
    );
    const events = await guests[to].recordInput(/USB Keyboard/);
    await waitFor(`a key in ${to}`, async () => {
      await lab.sendKey("a");
      return (await events()).some((event) => event.type === 1);
    });
  }
  const moves = () =>
    listener.output.stdout
      .split("\n")
      .filter((line) => line.includes('"vm"'))
      .map((line) => JSON.parse(line))
      .map(({ event, vm }) => `${event} ${vm}`);
  await expect
    .poll(moves)
    .toEqual(["usb_attached work", "usb_detached work", "usb_attached chat", "usb_detached chat", "usb_attached work"]);
});

test("devices return after a suspend, after re-enumerating, and after a reset", async () => {
  const [work, chat] = [await lab.startVm("work"), await lab.startVm("chat")];
  await lab.startDaemon({ config: config() });
  let camera = await lab.plugGadget(CAMERA);
  let keyboard = await lab.plugUsb("kbd", { port: 3, serial: "K1" });
  await reaches(keyboard, "choosing");
  await must(`usb attach ${keyboard.sysName} --vm chat`);
  await holds(chat, camera, keyboard);

  await must("usb suspend");
  expect(await chat.devices()).toEqual([]);
  await must("usb resume --vm chat");
  expect(await chat.openUsbNodes()).toEqual([camera.node, keyboard.node].sort());

  await must("usb suspend");
  await Promise.all([camera.unplug(), keyboard.unplug()]);
  keyboard = await lab.plugUsb("kbd", { port: 3, serial: "K1" });
  await must("usb resume");
  camera = await lab.plugGadget(CAMERA);
  await holds(chat, camera, keyboard);

  await lab.run("dmesg --clear");
  await must(`usb reset ${camera.sysName}`);
  expect(await lab.run("dmesg")).toContain(`usb ${camera.sysName}: reset`);
  await holds(chat, camera, keyboard);
  expect(await work.devices()).toEqual([]);
});
