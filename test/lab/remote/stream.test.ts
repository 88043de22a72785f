// One keyboard, one stick and one booted guest, through every event that a stream must survive or come back from.
// The cases build on each other. Each prints how long the device took to come back.
import { afterAll, afterEach, beforeAll, expect, test } from "vitest";
import { guestArgs, guestDir } from "../harness/image/guest.ts";
import { type Daemon, type Guest, type UsbDevice, useLab, vmSocket, waitFor } from "../harness/index.ts";
import { GuestShell } from "../harness/vms/guest-shell.ts";
import { Vm } from "../harness/vms/vm.ts";
import { DEVICE_MACHINE, removeServers, Server, serverLogs } from "./servers.ts";

const KEY_A = { type: 1, code: 30, value: 1 };
const CONFIG = {
  general: { discoverVms: true },
  usbAuthorization: { enable: true },
  usbPassthrough: [{ targetVm: "haos", allow: [{ interfaceClass: "hid" }, { interfaceClass: "mass-storage" }] }],
};
const qemuVm = (name: string, socket = vmSocket(name)) => ({ name, type: "qemu", socket });

const lab = useLab({ shared: true });
const server = new Server(lab, "server", 2);
let daemon: Daemon;
let vm: Guest;
let guest: Pick<GuestShell, "run" | "recordInput">;
let keyboard: UsbDevice;
let image: string;
/** The guest's number for the keyboard's latest plug. */
let plug: string | undefined;

const currentPlug = async () =>
  (await guest.run("cat /proc/bus/input/devices")).match(/Keyboard"\n.*\n.*\/input(\d+)/)?.[1];
const relays = async () => (await lab.run("pgrep -f 'lib/[r]elay.cjs' || true")).split("\n").filter(Boolean);
const statusOf = async ({ sysName }: UsbDevice) =>
  (await lab.api({ action: "status" })).devices.find(({ sys_name }) => sys_name === sysName);

async function timed<T>(what: string, work: () => Promise<T>): Promise<T> {
  const start = Date.now();
  const result = await work();
  console.log(`${what}: ${((Date.now() - start) / 1000).toFixed(1)} s`);
  return result;
}

async function expectKey() {
  const events = await guest.recordInput(/Keyboard/);
  await lab.sendKey("a");
  await expect.poll(events).toContainEqual(KEY_A);
}

async function expectBack(event: string) {
  const isNew = async () => [await currentPlug()].find((now) => now !== plug);
  plug = await timed(`Back after ${event}`, () => waitFor("a new plug in the guest", isNew));
  await expectKey();
}

async function expectFileFromStick() {
  const stick = await lab.plugUsb("storage", { image });
  const read = "mkdir -p /mnt; mount -t vfat -o ro /dev/sda /mnt; cat /mnt/note; umount /mnt";
  await expect.poll(() => guest.run(read)).toBe("from the attic");
  return stick;
}

beforeAll(async () => {
  image = lab.createDisk();
  const blank = await lab.plugUsb("storage", { image });
  const node = await blank.blockNode();
  await lab.run(`
    mkfs.vfat -I ${node}; mount --mkdir ${node} /run/lab/stick
    echo from the attic > /run/lab/stick/note; umount /run/lab/stick`);
  await blank.unplug();
  await server.create([qemuVm("haos"), qemuVm("other")]);
  await server.systemctl("start");
  guest = vm = await server.startGuest("haos");
  daemon = await lab.startDaemon({ config: CONFIG });
  await lab.run("dmesg --clear");
});

afterEach(async ({ task }) => {
  if (task.result?.state === "fail") console.error(await serverLogs(lab), vm.process.output.stderr);
});

afterAll(() => removeServers(lab));

test("only a fresh secret pairs, and only for the VM that it names", async () => {
  const listening = () => lab.run(["ip", "netns", "exec", "server", "ss", "-Hltn"]);
  const join = (secret: string) => lab.api({ action: "peer_join", peer: server.address, secret, storage: true });
  const invite = (seconds: number) => server.api({ action: "peer_invite", peer: "attic", vms: ["haos"], seconds });
  expect(await listening()).toBe("");
  const { secret } = await invite(600);
  expect(await join("0123".repeat(8))).toMatchObject({ code: "not_allowed" });
  expect(await join(secret)).toEqual({ result: "ok", vms: ["haos"] });
  expect(await join(secret)).toMatchObject({ code: "not_allowed" });
  const brief = await invite(1);
  await lab.run("sleep 1");
  expect(await join(brief.secret)).toMatchObject({ code: "not_allowed" });
  const stranger = `echo 'vhotplug 1 ${"1".repeat(32)}' | socat -t 60 - TCP:${server.address}:2002`;
  expect(await lab.run(stranger)).toBe("");

  await lab.api({ action: "peer_set", peer: server.address, vms: ["haos", "other"] });
  const other = async () => (await lab.api({ action: "status" })).vms.find(({ name }) => name === "other").reason;
  await expect.poll(other).toContain("does not let this machine reach the VM");
  await lab.api({ action: "peer_set", peer: server.address, vms: ["haos"] });
});

test("a key and a file reach the guest, past no host driver, no open port and no eavesdropper", async () => {
  const tcpdump = await lab.spawn("exec tcpdump --immediate-mode -Z root -U -i lan -w - > /run/lab/wire.pcap");
  await waitFor("the capture", () => tcpdump.output.stderr.includes("listening"));
  keyboard = await lab.plugUsb("kbd");
  await expectBack("the first plug");
  const stick = await expectFileFromStick();
  await tcpdump.signal("SIGINT");
  await tcpdump.exited;

  const bytes = async (path: string) => Buffer.from(await lab.run(["base64", path]), "base64");
  const wire = await bytes("/run/lab/wire.pcap");
  expect(wire.toString("latin1").match(/vhotplug 1 /g), "a greeting for each stream").toHaveLength(2);
  const descriptors = [await bytes(`${keyboard.sysPath}/descriptors`), await bytes(`${stick.sysPath}/descriptors`)];
  const secrets = [...descriptors.map((all) => all.subarray(0, 18)), Buffer.from("QEMU", "utf16le"), "QEMU", "attic"];
  expect(secrets.filter((secret) => wire.includes(secret))).toEqual([]);
  expect(await lab.run("dmesg")).not.toMatch(/hid-generic|usb-storage/);

  const pids = await relays();
  expect(pids).toHaveLength(4);
  const listeners = await lab.run("ss -Hlptux; ip netns exec server ss -Hlptux");
  for (const pid of pids) {
    expect(listeners).not.toContain(`pid=${pid},`);
    expect(await lab.readFile(`/proc/${pid}/status`)).toMatch(/^Uid:(\t65533){4}$.*^CapPrm:\t0+$.*^Seccomp:\t2$/ms);
  }
  const [{ devices }] = (await server.api({ action: "status" })).peers;
  expect(devices.map(({ label }) => label.split(" at ")[1])).toEqual([keyboard.sysName, stick.sysName]);
  expect(await statusOf(keyboard)).toMatchObject({ vm: "haos", reason: expect.stringContaining(server.address) });
  await stick.unplug();
  await expect.poll(relays).toHaveLength(2);
});

test("a restart of both daemons does not unplug it", async () => {
  const before = await relays();
  await daemon.stop();
  await server.systemctl("restart");
  daemon = await lab.startDaemon();
  await expect.poll(async () => (await server.api({ action: "status" })).peers[0].problem).toBeNull();
  await expect.poll(() => statusOf(keyboard)).toMatchObject({ state: "attached" });
  await expectKey();
  expect([await currentPlug(), await relays()]).toEqual([plug, before]);
});

test("it is back after a replug", async () => {
  await keyboard.unplug();
  keyboard = await lab.plugUsb("kbd");
  await expectBack("a replug");
});

test("a cut network frees it, and it is back when that is mended", async () => {
  await server.cut();
  const from = daemon.log().length;
  await timed("Noticed a dead peer", () => daemon.waitForLog(/haos is out of reach/, { from }));
  expect(await statusOf(keyboard)).toMatchObject({
    state: "waiting",
    reason: expect.stringContaining("cannot be reached"),
  });
  await expect.poll(relays).toEqual([]);
  await expect.poll(currentPlug).toBeUndefined();
  await server.mend();
  await expectBack("a cut network");
});

test("it is back after a restart of its own machine", async () => {
  await server.cut();
  await daemon.kill9();
  await lab.run(`
    for pid in $(pgrep -f 'lib/[r]elay.cjs device'); do kill -9 $pid; done
    ss --kill --tcp src ${DEVICE_MACHINE}
    systemctl reset-failed vhotplug.service
    systemctl clean --what=fdstore vhotplug.service
    rm -r /run/vhotplug`);
  await server.mend();
  daemon = await lab.startDaemon();
  await expectBack("a restart of the device's machine");
});

test("it is back after a restart of the VM", async () => {
  await vm.restart();
  plug = undefined;
  await expectBack("a restart of the VM");
});

test("it is back after a restart of the VM's machine", async () => {
  await server.cut();
  await server.powerOff();
  await server.mend();
  await vm.start();
  await server.systemctl("start");
  plug = undefined;
  await expectBack("a restart of the VM's machine");
});

test("it follows a live migration to a third machine, until that machine removes the pair", async () => {
  const spare = await new Server(lab, "spare", 3).create([qemuVm("haos", vmSocket("moved"))]);
  await spare.systemctl("start");
  await spare.pair(["haos"], true);
  // As for any device that was added to a running QEMU, the destination needs one like it in the same port.
  const [, port] = (await vm.qmp("x-query-usb"))["human-readable-text"].match(/Port (\d+),/);
  const args = ["-chardev", "null,id=none", "-device", `usb-redir,id=vhp-stream-0,chardev=none,port=${port}`];
  const hardware = guestArgs(`mem-path=${guestDir}/ram,share=off,readonly=on,rom=off`, "/run/lab/moved.shell");
  const uri = `tcp:${spare.address}:4444`;
  const machine = [...hardware, "-accel", "kvm", "-kernel", `${guestDir}/vmlinuz`, "-incoming", uri];
  const moved = new Vm(spare.agent, "moved", machine, { args });
  await moved.start();
  await guest.run("echo before > /tmp/mark");

  await vm.qmp("migrate-set-capabilities", { capabilities: [{ capability: "x-ignore-shared", state: false }] });
  await vm.qmp("migrate-set-parameters", { "downtime-limit": 5000 });
  await vm.qmp("migrate", { uri });
  await expect.poll(async () => (await vm.qmp("query-migrate")).status).toBe("completed");
  guest = new GuestShell(await lab.connect("/run/lab/moved.shell"));
  await expectBack("a live migration");
  expect(await guest.run("cat /tmp/mark")).toBe("before");
  expect((await moved.devices()).map(({ type }) => type)).toEqual(["usb-redir"]);
  await expectFileFromStick();

  expect(await spare.api({ action: "peer_remove", peer: "attic" })).toEqual({ result: "ok" });
  await expect.poll(currentPlug).toBeUndefined();
  await expect.poll(() => moved.devices()).toEqual([]);
  await expect.poll(relays).toEqual([]);
});
