import { describe, expect, test } from "vitest";
import { useLab, vmSocket, waitFor } from "./harness/index.ts";

const lab = useLab();

const CAMERA = { vendorId: "1d6b", productId: "0c01", product: "Camera", serial: "CAM1" };
const STICK = { vendorId: "1d6b", productId: "0d01", product: "Stick" };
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
      { targetVm: "chat", tag: "cam", allow: [{ vendorId: CAMERA.vendorId, productId: CAMERA.productId }] },
      { targetVm: "work", allow: [{ vendorId: STICK.vendorId, productId: STICK.productId }] },
      { allowedVms: ["work", "chat"], allow: [{ interfaceClass: 3 }] },
    ],
    general: { api: { transports: ["unix", "tcp", "vsock"], allowedCids: [LOCAL_CID] } },
  };
}

const cli = (line, options = {}) => lab.exec(`vhotplugcli ${line}`, options);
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

describe("remembered detaches", () => {
  test("a camera detached by tag never returns, even briefly, until it is attached by hand", async () => {
    const chat = await lab.startVm("chat");
    let daemon = await lab.startDaemon({ config: config() });
    let camera = await lab.plugGadget(CAMERA);
    await holds(chat, camera);
    await must("usb detach --tag cam");
    expect(await chat.devices()).toEqual([]);

    // From here on, every QEMU notes each command that it is sent, so that no attach can slip between two looks.
    const trace = "/run/chat-qmp.trace";
    await chat.quit();
    const traced = await lab.startVm("chat", { args: ["-trace", "handle_qmp_command", "-D", trace] });
    const neverAttached = async () => {
      await reaches(camera, "detached");
      await waitFor(
        "the daemon to look at the VM",
        async () => (await lab.api({ action: "status" })).vms[1].state === "running",
      );
      await must("usb resume");
      expect(await lab.readFile(trace)).not.toContain("device_add");
    };
    await neverAttached();

    await camera.unplug();
    camera = await lab.plugGadget({ ...CAMERA, port: 2 });
    await neverAttached();
    await must("usb suspend");
    await neverAttached();
    await daemon.kill9();
    daemon = await lab.startDaemon();
    await neverAttached();
    expect(await must("usb list --connected --tag cam")).toBe("");

    await must("usb attach --tag cam");
    expect(await traced.openUsbNodes()).toEqual([camera.node]);
    expect(await lab.readFile(trace)).toContain("device_add");
  });

  test("detaching one of two identical sticks leaves the other alone, through a replug and a restart", async () => {
    const work = await lab.startVm("work");
    const daemon = await lab.startDaemon({ config: config() });
    const first = await lab.plugGadget({ ...STICK, port: 0 });
    let second = await lab.plugGadget({ ...STICK, port: 1 });
    await holds(work, first, second);
    const ambiguous = await cli(`usb detach --vid ${STICK.vendorId} --pid ${STICK.productId}`);
    expect(ambiguous).toMatchObject({ code: 1, stderr: expect.stringContaining(second.sysName) });

    await must(`usb detach ${first.sysName}`);
    expect(await work.openUsbNodes()).toEqual([second.node]);
    await second.unplug();
    second = await lab.plugGadget({ ...STICK, port: 1 });
    await holds(work, second);
    await daemon.stop();
    await lab.startDaemon();
    await reaches(second, "attached");
    expect([await stateOf(first), await work.openUsbNodes()]).toEqual(["detached", [second.node]]);
  });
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
