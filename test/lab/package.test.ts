// The life of the .deb on a stock Debian, on Debian's Node and under AppArmor. Each case goes on from the one before.
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { runOnHost } from "./harness/host.ts";
import { offerPackage, type UsbDevice, useLab, waitFor } from "./harness/index.ts";
import { buildPackage, RELEASE } from "./harness/package.ts";
import { defineDomain, LIBVIRT_HOOK, type LibvirtDomain, startLibvirtd } from "./harness/vms/libvirt.ts";

const CONFIG = "/etc/vhotplug/config.yaml";
const RUNNING = { state: "running" };
const OWN_HOOK = "#!/bin/sh\nexit 0\n";
/** Prints whether V8 took the code cache. */
const SPY = `const vm = require("vm");
  vm.Script = class extends vm.Script { constructor(...all) { super(...all); console.log(this.cachedDataRejected); } };`;

const lab = useLab({ shared: true });
let domain: LibvirtDomain;
let other: LibvirtDomain;
let keyboard: UsbDevice;

const daemonPid = () => lab.run("systemctl show -P MainPID vhotplug");
const stateOf = async ({ sysName }: UsbDevice) =>
  (await lab.api({ action: "status" })).devices.find(({ sys_name }) => sys_name === sysName)?.state;
/** A replug would give QEMU a new descriptor. */
const descriptors = async () => lab.run(`find /proc/${await domain.pid()}/fd -lname '*/bus/usb/*' -printf '%p %i\\n'`);

async function expectInConfinedDomain() {
  const [bus, number] = await Promise.all(
    ["busnum", "devnum"].map((name) => lab.attribute(`${keyboard.sysPath}/${name}`)),
  );
  const node = `/dev/bus/usb/${bus.padStart(3, "0")}/${number.padStart(3, "0")}`;
  await expect.poll(domain.openUsbNodes).toEqual([node]);
  expect(await lab.attribute(`/proc/${await domain.pid()}/attr/current`)).toMatch(/^libvirt-\S+ \(enforce\)/);
}

/** The same files under a higher version. */
async function buildUpgrade(): Promise<string> {
  const script = `dpkg-deb -R vhotplug_*.deb next; sed -i 's/^Version: .*/&+1/' next/DEBIAN/control
    dpkg-deb --root-owner-group -Znone -b next next.deb; rm -r next`;
  await runOnHost(["sh", "-ec", script], { cwd: await buildPackage() });
  return join(RELEASE, "next.deb");
}

beforeAll(async () => {
  await offerPackage(lab, { debianNode: true });
  await startLibvirtd(lab);
  domain = await defineDomain(lab, "work");
  await domain.virsh("autostart");
  keyboard = await lab.plugUsb("kbd", { serial: "K1" });
});

afterAll(() => lab.replace());

test("the installation and one command, without sudo, put a keyboard in a confined domain", async () => {
  await lab.writeFile(LIBVIRT_HOOK, OWN_HOOK, 0o755);
  await lab.run(`dpkg --install ${RELEASE}/vhotplug_*.deb; useradd --groups vhotplug alice`);
  expect(await lab.readFile("/etc/libvirt/hooks/vhotplug.old")).toBe(OWN_HOOK);
  expect(await lab.run("systemctl --global is-enabled vhotplug-agent || true")).toBe("disabled");
  await lab.writeFile("/run/lab/spy.cjs", SPY);
  expect(await lab.run("NODE_OPTIONS=--require=/run/lab/spy.cjs vhotplug --version")).toMatch(/^false\n/);
  expect(await lab.readLink(`/proc/${await daemonPid()}/exe`)).toBe("/usr/bin/node");

  await domain.virsh("start");
  await expect.poll(async () => (await lab.api({ action: "status" })).vms).toMatchObject([RUNNING]);
  await lab.run(`vhotplugcli -t unix usb attach ${keyboard.sysName} --vm work --permanent`, { user: "alice" });
  await expectInConfinedDomain();
  const stranger = await lab.exec("socat -u /dev/null UNIX-CONNECT:/var/lib/vhotplug/vhotplug.sock", {
    user: "nobody",
  });
  expect(stranger.stderr).toContain("Permission denied");
});

test("after a reboot, the domain starts by itself and has the keyboard again", async () => {
  const boot = () => lab.attribute("/proc/sys/kernel/random/boot_id");
  const before = await boot();
  await lab.reboot();
  expect(await boot()).not.toBe(before);
  await waitFor("the domain's autostart", domain.pid, 300_000);
  await expectInConfinedDomain();
  expect(await lab.run("systemctl show -P NRestarts vhotplug")).toBe("0");
  expect(await lab.run("journalctl -b -o cat _PID=1")).not.toMatch(/ordering cycle|vhotplug.*[Ff]ailed/);
});

test("an upgrade restarts the daemon only on a config that passes, and replugs nothing", async () => {
  const upgrade = await buildUpgrade();
  await expect.poll(() => stateOf(keyboard)).toBe("attached");
  const [pid, held] = [await daemonPid(), await descriptors()];
  await lab.writeFile(CONFIG, "usbAuthorization: { enable: maybe }\n");
  const { code, stderr } = await lab.exec(["dpkg", "--install", upgrade]);
  expect([code, stderr]).toEqual([0, expect.stringMatching(/config.yaml:1:.*the old daemon keeps running/s)]);
  expect(await daemonPid()).toBe(pid);

  await lab.writeFile(CONFIG, "usbAuthorization: { enable: true, unmatched: block }\n");
  await lab.run("/var/lib/dpkg/info/vhotplug.postinst configure 0");
  expect(await daemonPid()).not.toBe(pid);
  await expect.poll(() => stateOf(keyboard)).toBe("attached");
  expect(await descriptors()).toBe(held);
});

test("an upgrade of Node has the daemon compiled again", async () => {
  const lib = "/usr/lib/vhotplug/dist/lib";
  await lab.run(`rm ${lib}/*.cache; dpkg-trigger --by-package nodejs /usr/bin/node; dpkg --triggers-only --pending`);
  expect(await lab.list(lib)).toContainEqual(expect.stringMatching(/^main\..*\.cache$/));
});

test("while the daemon is down, a domain starts with a card that has no rule", async () => {
  const card = await lab.plugNic(0);
  other = await defineDomain(lab, "other");
  const hostdev =
    "<hostdev mode='subsystem' type='pci' managed='yes'><source><address bus='1' slot='0'/></source></hostdev>";
  await lab.writeFile("/run/lab/card.xml", hostdev);
  await other.virsh("attach-device", "/run/lab/card.xml", "--config");
  await lab.run("systemctl stop vhotplug");
  await other.virsh("start");
  expect(await card.driver()).toBe("vfio-pci");
  await lab.run("systemctl start vhotplug");
  await expect.poll(async () => (await lab.api({ action: "status" })).vms).toMatchObject([RUNNING, RUNNING]);
});

test("a removal waits for writable storage, gives devices back and unblocks USB, and a purge leaves nothing", async () => {
  const devices = [await lab.plugUsb("mouse"), await lab.plugUsb("mouse"), await lab.plugUsb("storage")];
  const [stranger, mouse, stick] = devices;
  await expect.poll(() => Promise.all(devices.map(stateOf))).toEqual(["blocked", "blocked", "blocked"]);
  for (const { sysName } of [mouse, stick]) {
    expect(await lab.api({ action: "usb_attach", device: sysName, vm: "other" })).toMatchObject({ result: "ok" });
  }
  const refused = await lab.exec("dpkg --remove vhotplug");
  expect([refused.code, refused.stderr]).toEqual([1, expect.stringMatching(/stays in other.*not removed/s)]);
  expect(await other.openUsbNodes()).toHaveLength(2);
  await stick.unplug();

  await domain.virsh("managedsave");
  await lab.run("systemctl stop vhotplug; dpkg --remove vhotplug");
  expect(await other.liveXml()).not.toContain("ua-vhp-");
  expect(await lab.attribute("/sys/bus/usb/devices/usb1/authorized_default")).toBe("1");
  await domain.virsh("start");
  expect(await domain.virsh("domstate", "--reason")).toBe("running (restored)");
  expect([await domain.openUsbNodes(), await other.openUsbNodes()]).toEqual([[], []]);
  for (const device of [keyboard, mouse, stranger]) await expect.poll(device.drivers).toEqual(["usbhid"]);

  await lab.run("rm /etc/libvirt/hooks/vhotplug.old; dpkg --purge vhotplug");
  const folders = "/dev /etc /run /var/lib /usr/bin /usr/lib /usr/share";
  const left = `find ${folders} -xdev -maxdepth 4 -name '*vhotplug*' -not -path '/var/lib/lab-aside/*'`;
  expect(await lab.run(`${left}; getent group vhotplug || true`)).toBe("");
});
