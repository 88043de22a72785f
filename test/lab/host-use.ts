// Things that happen to a USB device on the lab's host, behind the daemon's back.
import { expect, onTestFinished } from "vitest";
import { type Lab, type UsbDevice, waitFor } from "./harness/index.ts";

/** Type EV_KEY, code KEY_A and value 1, as they end a `struct input_event`. */
const KEY_A_DOWN = "01001e0001000000";

/** Takes interface 0 from its driver and claims it, as adb or gvfs would. */
const CLAIMER = `
import fcntl, os, signal, struct, sys
open("/proc/self/comm", "w").write("adb")
USBDEVFS_DISCONNECT_CLAIM = 0x8108551b
fcntl.ioctl(os.open(sys.argv[1], os.O_RDWR), USBDEVFS_DISCONNECT_CLAIM, struct.pack("II256s", 0, 0, b""))
signal.pause()`;

/** Opens each path for itself alone, as a key remapper or another VM would. Only an input device needs the grab. */
const HOLDER = `
import fcntl, os, signal, sys
open("/proc/self/comm", "w").write("holder")
EVIOCGRAB = 0x40044590
for path in sys.argv[1:]:
    fd = os.open(path, os.O_RDWR)
    if "/input/" in path: fcntl.ioctl(fd, EVIOCGRAB, 1)
print("ready", flush=True)
signal.pause()`;

async function startProgram(lab: Lab, source: string, paths: string[]) {
  const program = await lab.spawn(["python3", "-c", source, ...paths]);
  onTestFinished(async () => void (program.running() && (await program.kill())));
  return program;
}

/** The program is called `holder`, and ends with the case. */
export async function holdOnHost(lab: Lab, ...paths: string[]) {
  const program = await startProgram(lab, HOLDER, paths);
  await expect.poll(() => program.output).toEqual({ stdout: "ready\n", stderr: "" });
  return program;
}

/** The program is called `adb`, and ends with the case. */
export async function claimOnHost(lab: Lab, device: UsbDevice) {
  const program = await startProgram(lab, CLAIMER, [device.node]);
  await expect.poll(() => device.drivers()).toEqual(["usbfs"]);
  return program;
}

export async function setHostDriver(lab: Lab, device: UsbDevice, action: "bind" | "unbind") {
  await lab.run(`echo ${device.sysName}:1.0 > /sys/bus/usb/drivers/usbhid/${action}`);
}

/** A key pressed on the keyboard, which must be the one that was plugged last, is read from its node on the host. */
export async function expectToTypeOnHost(lab: Lab, keyboard: UsbDevice) {
  const node = () =>
    lab.run(`echo /dev/input/$(ls ${keyboard.sysPath}/*/*/input/input* 2>/dev/null | grep ^event || echo none)`);
  await expect.poll(async () => lab.exists(await node())).toBe(true);
  const reader = await lab.spawn(`exec cat ${await node()} > /run/lab/keys`);
  const typed = () => lab.sendKey("a").then(() => lab.run("od -An -v -tx1 /run/lab/keys | tr -d ' \\n'"));
  await waitFor("the reader", () => lab.exists("/run/lab/keys"));
  await expect.poll(typed).toContain(KEY_A_DOWN);
  await reader.kill();
  await lab.run("rm /run/lab/keys");
}
