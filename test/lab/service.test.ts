// The daemon as a systemd service, under the unit that is shipped.
import { afterAll, beforeAll, expect, test } from "vitest";
import { type Daemon, type UsbDevice, useLab, type Vm } from "./harness/index.ts";

const lab = useLab({ shared: true });

const units = "/run/systemd/system";
const disk = "/run/lab/disk";
const dropIns = {
  [`${units}/vhotplug.service.d/watchdog.conf`]: "[Service]\nWatchdogSec=30\nWatchdogSignal=SIGKILL\n",
};

let vm: Vm;
let daemon: Daemon;
let keyboard: UsbDevice;
let mouse: UsbDevice;

const configWith = (...rules) => ({
  vms: [vm.config],
  usbPassthrough: rules.map((rule) => ({ targetVm: "work", ...rule })),
  general: { statePath: `${disk}/state`, api: { transports: ["unix"] } },
});
const keyboardRule = { allow: [{ bus: 1, port: 1 }] };
const mouseRule = { allow: [{ bus: 1, port: 2 }] };

const property = (name) => lab.run(["systemctl", "show", "-P", name, "vhotplug"]);
const held = () => vm.openUsbNodes();

beforeAll(async () => {
  for (const [path, text] of Object.entries(dropIns)) await lab.writeFile(path, text);
  await lab.run("systemctl daemon-reload; mount --mkdir -t tmpfs before /home/before");
  await lab.run(`mount --mkdir -t tmpfs -o size=16k state ${disk}`);
  vm = await lab.startVm("work");
  keyboard = await lab.plugUsb("kbd", { port: 1 });
  mouse = await lab.plugUsb("mouse", { port: 2 });
  daemon = await lab.startDaemon({ config: configWith(keyboardRule) });
});

afterAll(() => lab.run(`rm ${Object.keys(dropIns).join(" ")}; systemctl daemon-reload; umount --lazy ${disk}`));

test("the service is running once it has reported that it is ready", async () => {
  expect(await property("SubState")).toBe("running");
  await expect.poll(held).toEqual([keyboard.node]);
});

test("its place in the boot order makes no cycle, and comes before logins", async () => {
  await lab.run(
    `mkdir ${units}/sysinit.target.wants; ln -s /etc/systemd/system/vhotplug.service ${units}/sysinit.target.wants`,
  );
  const { stdout, stderr } = await lab.exec("systemd-analyze verify --man=no multi-user.target vhotplug.service");
  await lab.run(["rm", "-r", `${units}/sysinit.target.wants`]);
  expect(stdout + stderr).not.toMatch(/vhotplug|cycle/);
  expect(await property("Before")).toContain("systemd-user-sessions.service");
});

test("it sees mounts come and go, even in a home folder", async () => {
  const mounts = () => lab.readFile(`/proc/${daemon.pid}/mountinfo`);
  expect(await mounts()).toContain("/home/before");
  await lab.run("umount /home/before; mount --mkdir -t tmpfs after /home/after");
  expect(await mounts()).not.toContain("/home/before");
  expect(await mounts()).toContain("/home/after");
  await lab.run(["umount", "/home/after"]);
  expect(await mounts()).not.toContain("/home/after");
});

test("systemctl reload applies a new config, and fails on a broken one", async () => {
  const from = daemon.log().length;
  await daemon.writeConfig("{ broken");
  expect(await lab.exec("systemctl reload vhotplug")).toMatchObject({ code: 1 });
  await daemon.waitForLog(/ERROR/, { from });
  await expect.poll(() => property("SubState")).toBe("running");

  await daemon.writeConfig(configWith(keyboardRule, mouseRule));
  await lab.run(["systemctl", "reload", "vhotplug"]);
  await expect.poll(held).toEqual([keyboard.node, mouse.node]);
  expect(await property("MainPID")).toBe(String(daemon.pid));
});

test("the watchdog is fed, and ends a daemon that hangs without disturbing its devices", async () => {
  const fed = await property("WatchdogTimestampMonotonic");
  await expect.poll(() => property("WatchdogTimestampMonotonic"), { interval: 1000 }).not.toBe(fed);

  // For the next case.
  await lab.exec(`cat /dev/zero > ${disk}/filler`);
  expect(await lab.api({ action: "usb_detach", bus: 1, port: 2 })).toMatchObject({ code: "state_error" });

  await daemon.signal("SIGSTOP");
  await daemon.waitForLog("Failed with result 'watchdog'");
  expect(await held()).toEqual([keyboard.node]);
  expect(await lab.exists("/run/vhotplug")).toBe(true);
});

test("a detach that a full disk refused outlives the daemon, and is saved once there is room", async () => {
  await daemon.closeLog();
  daemon = await lab.startDaemon();
  await daemon.waitForLog("is attached to work");
  const { usb_devices } = await lab.api({ action: "usb_list", disconnected: true });
  expect([usb_devices.map(({ device_node }) => device_node), await held()]).toEqual([[mouse.node], [keyboard.node]]);
  await lab.run(`rm ${disk}/filler`);
  await expect.poll(() => lab.run(`cat ${disk}/state || true`)).toMatch(/"disconnected_devices": \[\s*"usb-0627/);
});
