// The ways in which a keyboard that nobody has allowed could get to type on the host.
import { afterAll, beforeAll, expect, test } from "vitest";
import { type Daemon, type UsbDevice, useLab, type Vm, waitFor } from "./harness/index.ts";

const lab = useLab({ shared: true });

const SESSION = "lab-tmux.service";
const LOGGED_IN = "/run/lab/logged-in";

let vm: Vm;
let daemon: Daemon;
let own: UsbDevice;

const config = (options = {}) => ({
  vms: [vm.config],
  usbAuthorization: { enable: true, unmatched: "block", ...options },
  general: { api: { transports: ["unix"] } },
});

const status = () => lab.api({ action: "status" });
const works = (device: UsbDevice) => expect.poll(() => device.drivers()).toEqual(["usbhid"]);

/** The daemon has decided, so a keyboard that is off now does not merely wait for its turn. */
async function expectBlocked(device: UsbDevice, reason: RegExp): Promise<void> {
  const row = async () => (await status()).devices.find(({ sys_name }) => sys_name === device.sysName);
  await expect.poll(row).toMatchObject({ state: "blocked", reason: expect.stringMatching(reason) });
  await expect.poll(() => lab.attribute(`${device.sysPath}/authorized`)).toBe("0");
  expect(await device.drivers()).toEqual([]);
}

beforeAll(async () => {
  vm = await lab.startVm("work");
  own = await lab.plugUsb("kbd", { port: 1, serial: "own" });
  daemon = await lab.startDaemon({ config: config() });
});

afterAll(() => lab.exec("loginctl terminate-seat seat0"));

test("the keyboard of the first start is remembered, and one that is plugged in before a later boot is blocked", async () => {
  await works(own);
  await daemon.stop();
  // A boot leaves only /var/lib, and the kernel lets in whatever is connected.
  await own.unplug();
  await lab.run(`
    rm -rf /run/vhotplug
    for f in /sys/module/usbcore/parameters /sys/bus/usb/devices/usb*; do echo 1 > $f/authorized_default; done`);
  own = await lab.plugUsb("kbd", { port: 1, serial: "own" });
  const stranger = await lab.plugUsb("kbd", { serial: "stranger" });
  await works(stranger);
  const inputOfOwn = () => lab.run(`echo ${own.sysPath}/*/*/input/input*`);
  const before = await inputOfOwn();

  daemon = await lab.startDaemon();
  await expectBlocked(stranger, /unmatched/);
  expect(await inputOfOwn()).toBe(before);
  expect((await lab.api({ action: "answers_list" })).answers).toMatchObject([{ verdict: "allow", serial: "own" }]);
});

test("an always-blocked keyboard is blocked again after a loan, and the reply says so", async () => {
  const keyboard = await lab.plugUsb("kbd", { serial: "lent" });
  const ask = (action, fields = {}) => lab.api({ action, device: keyboard.sysName, ...fields });
  await expectBlocked(keyboard, /unmatched/);
  expect(await ask("usb_block", { permanent: true })).toEqual({ result: "ok" });
  expect(await ask("usb_attach", { vm: "work" })).toMatchObject({ result: "ok" });
  await expect.poll(() => vm.openUsbNodes()).toEqual([keyboard.node]);

  const reply = await ask("usb_release");
  await expect.poll(() => vm.openUsbNodes()).toEqual([]);
  await expectBlocked(keyboard, /block/);
  // The kernel's log would also show a driver that was there for only a moment.
  expect(await lab.run(["dmesg"])).not.toContain(`/${keyboard.sysName}:1.0/`);
  expect(JSON.stringify(reply)).toMatch(/block/);
});

test("a keyboard waits after a logout that leaves a program running, for which logind sends no signal", async () => {
  const seat = "-E XDG_SEAT=seat0 -E XDG_VTNR=1 -E XDG_SESSION_CLASS=user";
  const shell = `sh -c 'setsid sleep infinity & while [ -e ${LOGGED_IN} ]; do sleep 0.5; done'`;
  await lab.run(`touch ${LOGGED_IN}; systemd-run --collect -u ${SESSION} -p User=root -p PAMName=su ${seat} ${shell}`);
  const session = await waitFor("a session", () => lab.run("loginctl show-seat seat0 -P ActiveSession"));
  await daemon.reload(config({ holdWhileLocked: true, hostAllow: [{ serial: "late" }] }));
  await expect.poll(async () => (await status()).protection.screen?.state).toBe("unlocked");

  await lab.run(["rm", LOGGED_IN]);
  await expect.poll(() => lab.run(`loginctl show-session ${session} -P State`)).toBe("closing");
  const keyboard = await lab.plugUsb("kbd", { serial: "late" });
  await expectBlocked(keyboard, /nobody is logged in/);
  expect(await lab.run(["dmesg"])).not.toContain(`/${keyboard.sysName}:1.0/`);
  expect(await own.drivers()).toEqual(["usbhid"]);
});
