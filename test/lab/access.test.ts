// Who gets what on the API, with real users, the kernel's sockets and logind's seat.
import { afterAll, beforeAll, expect, test } from "vitest";
import { apiSocket, type Daemon, type Gadget, useLab, type Vm, waitFor } from "./harness/index.ts";

const lab = useLab({ shared: true });

const USER = "sitter";
const UNIX = `UNIX-CONNECT:${apiSocket}`;
const TCP = "TCP:127.0.0.1:2000";
/** The kernel's own loopback address, and the host's. */
const [VSOCK_LOCAL, VSOCK_HOST] = ["VSOCK-CONNECT:1:2000", "VSOCK-CONNECT:2:2000"];
const [ATTACH, DETACH] = ["usb_attach", "usb_detach"].map((action) => ({ action, tag: "cam" }));
const ok = { result: "ok" };
const denied = (advice = "") => ({ code: "permission_denied", error: expect.stringContaining(advice) });

let chat: Vm;
let camera: Gadget;
let daemon: Daemon;

const config = (api = {}, other = {}) => ({
  vms: [chat.config, { name: "other", type: "qemu", socket: "/run/lab/other.qmp", ...other }],
  usbPassthrough: [{ targetVm: "chat", tag: "cam", allow: [{ serial: "CAM1" }] }],
  usbAuthorization: { enable: true, promptTimeout: 300 },
  general: { api: { transports: ["unix", "tcp", "vsock"], ...api } },
});

async function reload(...settings): Promise<void> {
  await daemon.writeConfig(config(...settings));
  expect(await lab.api({ action: "reload" })).toMatchObject(ok);
}

/** The client stops sending before it reads the reply. */
async function ask(user: string, address: string, request: object) {
  return JSON.parse(await lab.run(["socat", "-t", "60", "-", address], { user, input: JSON.stringify(request) }));
}

beforeAll(async () => {
  await lab.run(["useradd", USER]);
  chat = await lab.startVm("chat");
  daemon = await lab.startDaemon({ config: config() });
  camera = await lab.plugGadget({ vendorId: "1d6b", productId: "0c01", serial: "CAM1" });
  await waitFor("the camera in its VM", async () => (await chat.openUsbNodes()).includes(camera.node));
});

afterAll(() => lab.exec(`loginctl terminate-user ${USER}; userdel --force ${USER}`));

test("an ordinary user cannot undo root's detach over TCP or vsock, until the config says so", async () => {
  expect(await ask("root", TCP, DETACH)).toEqual(ok);
  expect(await ask(USER, TCP, ATTACH)).toMatchObject(denied('add "grants: {tcp: [control]}"'));
  for (const address of [VSOCK_LOCAL, VSOCK_HOST]) {
    expect(await ask(USER, address, ATTACH)).toMatchObject(denied('add "allowedCids: ['));
  }
  // The kernel reports uid 0 for a socket that has been closed.
  await daemon.signal("SIGSTOP");
  await lab.run(["socat", "-u", "-", TCP], { user: USER, input: JSON.stringify(ATTACH) });
  await daemon.signal("SIGCONT");
  await daemon.waitForLog(/Refused a request of TCP client 127.0.0.1 \(port/);
  expect(await chat.openUsbNodes()).toEqual([]);

  await lab.run("vhotplugcli -t vsock -c 1 usb attach --tag cam");
  expect(await chat.openUsbNodes()).toEqual([camera.node]);
  await reload({ grants: { tcp: ["control"] }, allowedCids: [1] });
  expect([await ask(USER, TCP, DETACH), await ask(USER, VSOCK_LOCAL, ATTACH)]).toEqual([ok, ok]);
  expect(await chat.openUsbNodes()).toEqual([camera.node]);
});

test("guests are admitted and confined by their CID, and an open TCP port is warned of", async () => {
  await reload({ allowedCids: [77], host: "0.0.0.0", grants: { tcp: ["list"] } });
  await daemon.waitForLog("OPEN TO THE NETWORK");
  expect(await ask("root", VSOCK_LOCAL, { action: "usb_list" })).toMatchObject(denied("allowedCids: [77, 1]"));

  await reload({}, { cid: 1, ownDevicesOnly: true });
  expect((await ask(USER, VSOCK_LOCAL, { action: "usb_list" })).usb_devices).toEqual([]);
  expect((await ask("root", TCP, { action: "usb_list" })).usb_devices).toHaveLength(1);
  expect((await lab.exec("vhotplugcli -t vsock -c 1 -p 2999 usb list")).stderr).toContain("nothing listens");
});

test("the user at the seat answers a prompt once grants.seat says so, and gains nothing else", async () => {
  const prompts = { action: "prompts_list" };
  const seat = "-E XDG_SEAT=seat0 -E XDG_VTNR=1 -E XDG_SESSION_CLASS=user";
  await lab.run(`systemd-run --collect -p User=${USER} -p PAMName=su ${seat} sleep infinity`);
  const session = await waitFor("a session", () => lab.run("loginctl show-seat seat0 -P ActiveSession"));
  expect((await lab.exec("vhotplugcli prompt", { user: USER })).stderr).toContain('add "grants: {seat: [prompt]}"');

  await reload({ transports: ["unix"], grants: { seat: ["prompt"] } });
  await lab.run("mkfifo -m 666 /run/lab/typed");
  const prompt = await lab.spawn("exec vhotplugcli prompt <> /run/lab/typed", { user: USER });
  const keyboard = await lab.plugUsb("kbd");
  const [, code] = await waitFor("the prompt", () => /allow (\w{5}) \[/.exec(prompt.output.stdout));
  const [{ nonce }] = (await lab.api(prompts)).prompts;
  expect(await ask("nobody", UNIX, { action: "usb_response", nonce, verdict: "allow" })).toMatchObject(denied());
  expect(await ask("nobody", UNIX, DETACH)).toMatchObject(denied());
  expect(await keyboard.drivers()).toEqual([]);
  await lab.run(`echo allow ${code} > /run/lab/typed`);
  await expect.poll(() => keyboard.drivers()).toEqual(["usbhid"]);
  await prompt.kill();

  for (const action of ["usb_detach", "usb_release", "usb_list", "answers_list", "console_link"]) {
    expect(await ask(USER, UNIX, { action, tag: "cam" })).toMatchObject(denied());
  }
  expect(await chat.openUsbNodes()).toEqual([camera.node]);
  await lab.run(`loginctl terminate-session ${session}`);
  await expect.poll(() => ask(USER, UNIX, prompts)).toMatchObject(denied("only for the user at this machine's screen"));
});

test("the Unix socket has the owner and mode of the config, and is not given up to a second daemon", async () => {
  const access = () => lab.run(`stat -c '%U:%G %a' ${apiSocket}`);
  await reload();
  expect(await access()).toBe("root:root 600");

  await reload({ unixSocketUser: "daemon", unixSocketGroup: "users", unixSocketMode: "0666" });
  expect(await access()).toBe("daemon:users 666");
  expect(await ask("nobody", UNIX, { action: "usb_list" })).toMatchObject(ok);
  expect(await ask("nobody", UNIX, { action: "status" })).toMatchObject(denied('permission "status"'));
  const member = `setpriv --reuid nobody --regid nogroup --groups users socat -t 60 - ${UNIX}`;
  expect(JSON.parse(await lab.run(member, { input: '{"action":"status"}' }))).toMatchObject(ok);

  const second = await lab.exec(`timeout 60 vhotplug -c ${daemon.configPath}`);
  expect(second).toMatchObject({ code: 1, stderr: expect.stringMatching(/already/) });
  expect(await lab.api({ action: "status" })).toMatchObject(ok);
});
