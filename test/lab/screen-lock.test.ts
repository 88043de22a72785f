// holdWhileLocked, with the real logind and a real session on its seat.
import { afterAll, beforeAll, expect, test } from "vitest";
import { type Daemon, type UsbDevice, useLab, type Vm, waitFor } from "./harness/index.ts";

const lab = useLab({ shared: true });

const SESSION = "lab-session.service";

let vm: Vm;
let daemon: Daemon;
let session: string;
let working: UsbDevice;

const config = () => ({
  vms: [vm.config],
  usbPassthrough: [{ targetVm: "work", allow: [{ serial: "guest" }] }],
  usbAuthorization: {
    enable: true,
    hostAllow: [{ serial: "host" }, { serial: "spare" }],
    holdWhileLocked: true,
    exemptWhileLocked: [{ serial: "spare" }],
  },
  general: { api: { transports: ["unix"] } },
});

const status = () => lab.api({ action: "status" });
const screenIs = (reason: RegExp) => expect.poll(async () => (await status()).protection.screen.reason).toMatch(reason);
const works = (device: UsbDevice) => expect.poll(() => device.drivers()).toEqual(["usbhid"]);

async function logIn(): Promise<void> {
  const seat = "-E XDG_SEAT=seat0 -E XDG_VTNR=1 -E XDG_SESSION_CLASS=user";
  await lab.run(`systemd-run --collect -u ${SESSION} -p User=root -p PAMName=su ${seat} sleep infinity`);
  session = await waitFor("a session", () => lab.run("loginctl show-seat seat0 -P ActiveSession"));
}

/** As a screen locker does when logind asks it to. */
async function setLocked(isLocked: boolean): Promise<void> {
  const path = `/org/freedesktop/login1/session/${session.replace(/^\d/, "_3$&")}`;
  await lab.run(`
    loginctl ${isLocked ? "lock" : "unlock"}-session ${session}
    busctl call org.freedesktop.login1 ${path} org.freedesktop.login1.Session SetLockedHint b ${isLocked}`);
}

/** The kernel's log would also show a driver that was there for only a moment. */
async function expectHeld(...devices: UsbDevice[]): Promise<void> {
  for (const { sysName, sysPath } of devices) {
    const reason = async () => (await status()).devices.find(({ sys_name }) => sys_name === sysName)?.reason;
    await expect.poll(reason).toMatch(/^it is newly plugged in/);
    expect(await lab.attribute(`${sysPath}/authorized`)).toBe("0");
  }
  const log = await lab.run(["dmesg"]);
  expect(devices.filter(({ sysName }) => log.includes(`/${sysName}:1.0/`))).toEqual([]);
  expect((await vm.openUsbNodes()).filter((node) => devices.some((device) => device.node === node))).toEqual([]);
  expect((await status()).prompts).toEqual([]);
}

beforeAll(async () => {
  await lab.run(["dmesg", "--clear"]);
  vm = await lab.startVm("work");
  daemon = await lab.startDaemon({ config: config() });
});

afterAll(() => lab.exec(`systemctl unmask --runtime systemd-logind; loginctl terminate-session ${session}`));

test("a keyboard waits until somebody logs in", async () => {
  await screenIs(/nobody is logged in/);
  working = await lab.plugUsb("kbd", { serial: "host" });
  await expectHeld(working);

  await logIn();
  await works(working);
});

test("keyboards plugged in during a lock get no driver and no VM until the unlock, though the daemon restarts", async () => {
  await setLocked(true);
  await screenIs(/^the screen is locked/);
  const [forHost, forVm] = [
    await lab.plugUsb("kbd", { serial: "host" }),
    await lab.plugUsb("kbd", { serial: "guest" }),
  ];
  const unknown = await lab.plugUsb("kbd", { serial: "unknown" });
  await works(await lab.plugUsb("kbd", { serial: "spare" }));
  await expectHeld(forHost, forVm, unknown);

  await daemon.kill9();
  const unseen = await lab.plugUsb("kbd", { serial: "host" });
  daemon = await lab.startDaemon({ config: config() });
  await screenIs(/^the screen is locked/);
  await expectHeld(forHost, forVm, unknown, unseen);
  expect(await working.drivers()).toEqual(["usbhid"]);

  await setLocked(false);
  await works(forHost);
  await works(unseen);
  await expect.poll(() => vm.openUsbNodes()).toEqual([forVm.node]);
  expect((await status()).prompts).toMatchObject([{ usb_device: { sys_name: unknown.sysName } }]);
  await unknown.unplug();
});

test("a restart of logind is followed, and so is the end of the session", async () => {
  const from = daemon.log().length;
  await lab.run("systemctl restart systemd-logind");
  await daemon.waitForLog("logind cannot be asked", { from });
  await screenIs(/unlocked/);
  await lab.run(`loginctl terminate-session ${session}; systemctl stop ${SESSION} || true`);
  await screenIs(/nobody is logged in/);
});

test("without logind the screen counts as locked, and status says so", async () => {
  await lab.run("systemctl mask --runtime --now systemd-logind");
  await screenIs(/logind cannot be asked/);
  const keyboard = await lab.plugUsb("kbd", { serial: "host" });
  await expectHeld(keyboard);
  expect(await lab.run("vhotplugcli -t unix status")).toContain(
    "New USB devices are held back: logind cannot be asked",
  );

  await lab.run("systemctl unmask --runtime systemd-logind; systemctl start systemd-logind");
  await logIn();
  await works(keyboard);
});
