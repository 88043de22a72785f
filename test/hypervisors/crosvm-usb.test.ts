// The cases follow one keyboard and one sandboxed crosvm, in order.
import { beforeAll, expect, test } from "vitest";
import { type Daemon, type UsbDevice, useLab } from "../lab/harness/index.ts";
import { crosvmIn } from "./harness/crosvm.ts";

const KEY_A_RELEASED = { type: 1, code: 30, value: 0 };

const lab = useLab({ shared: true, variant: "nested" });
const vm = await crosvmIn(lab);
let daemon: Daemon;
let keyboard: UsbDevice;
let plugs = 0;
/** The lab's journal also holds what earlier files have logged. */
let startedAt: string;

beforeAll(async () => {
  startedAt = await lab.run("date +%s.%6N");
});

const status = () => lab.api({ action: "status" });
const stateOf = async ({ sysName }) => (await status()).devices.find(({ sys_name }) => sys_name === sysName)?.state;
const request = async (action) =>
  expect(await lab.api({ action, device_node: keyboard.node })).toMatchObject({ result: "ok" });
const attachesSeenByCrosvm = () => vm.log().split("backend attached to port").length - 1;

async function plugKeyboard() {
  keyboard = await lab.plugUsb("kbd", { port: 1, serial: `plug${++plugs}` });
}

async function expectKeyInGuest() {
  const guest = await vm.guest();
  await expect.poll(() => stateOf(keyboard)).toBe("attached");
  // The guest may still show the keyboard's last plug.
  await expect.poll(() => guest.run("grep Uniq /proc/bus/input/devices || true")).toContain(`plug${plugs}`);
  const events = await guest.recordInput(/Keyboard/);
  await lab.sendKey("a");
  await expect.poll(events).toContainEqual(KEY_A_RELEASED);
  expect(await keyboard.drivers()).toEqual(["usbfs"]);
}

beforeAll(async () => {
  const usbPassthrough = [{ targetVm: "vm", allow: [{ interfaceClass: "hid" }] }];
  const general = { crosvm: vm.program, api: { transports: ["unix"] } };
  daemon = await lab.startDaemon({ config: { vms: [vm.config], usbPassthrough, general } });
});

test("devices that are plugged during the guest's boot end up working", async () => {
  const mice = [await lab.plugUsb("mouse", { port: 2 }), await lab.plugUsb("mouse", { port: 3 })];
  await vm.start([], { sandbox: true });
  await plugKeyboard();
  await expectKeyInGuest();
  const guest = await vm.guest();
  await expect.poll(() => guest.run("grep -c 'Name=.*Mouse' /proc/bus/input/devices || true")).toBe("2");
  for (const mouse of mice) await mouse.unplug();
});

test("a key arrives after a replug", async () => {
  await keyboard.unplug();
  await plugKeyboard();
  await expectKeyInGuest();
});

test("a key arrives after a restart of the daemon, which leaves the keyboard where it is", async () => {
  const before = attachesSeenByCrosvm();
  await daemon.stop();
  daemon = await lab.startDaemon();
  await expectKeyInGuest();
  expect(attachesSeenByCrosvm()).toBe(before);
});

test("a key arrives after a restart of the VM", async () => {
  await vm.kill();
  await expect.poll(() => keyboard.drivers()).toEqual(["usbhid"]);
  await vm.start([], { sandbox: true });
  await expectKeyInGuest();
});

test("the host has the keyboard again after a detach", async () => {
  await request("usb_detach");
  expect([await vm.openUsbNodes(), await keyboard.drivers()]).toEqual([[], ["usbhid"]]);
  const guest = await vm.guest();
  await expect.poll(() => guest.run("cat /proc/bus/input/devices")).not.toContain("Keyboard");
});

test("once crosvm's replies come late, a device is still attached once and detached", async () => {
  const comms = await Promise.all(
    (await vm.pids()).map(async (pid) => [pid, await lab.attribute(`/proc/${pid}/comm`)]),
  );
  const [controller] = comms.find(([, comm]) => comm.includes("xhci"));
  // crosvm would take SIGSTOP for the end of that process.
  const group = "/sys/fs/cgroup/stalled";
  await lab.run(`mkdir -p ${group}; echo ${controller} > ${group}/cgroup.procs; echo 1 > ${group}/cgroup.freeze`);
  expect((await vm.client("usb", "list")).stdout).toContain("os error 5");
  await lab.run(`echo 0 > ${group}/cgroup.freeze`);

  const before = attachesSeenByCrosvm();
  await request("usb_attach");
  await expectKeyInGuest();
  await request("usb_detach");
  expect(await vm.openUsbNodes()).toEqual([]);
  expect(attachesSeenByCrosvm()).toBe(before + 1);
  // The replies are still late: this is the answer to the daemon's last listing.
  expect((await vm.client("usb", "detach", "1")).stdout).toMatch(/^devices/);
});

test("crosvm's program was never needed", async () => {
  const journal = await lab.run(["journalctl", "--output=cat", `--since=@${startedAt}`]);
  expect(journal).toContain("Waiting for new devices");
  expect(journal).not.toMatch(/Using the program|exiting with success/);
});
