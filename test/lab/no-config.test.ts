// A newcomer's first minute: libvirt, no config, and one keyboard.
import { beforeAll, expect, test } from "vitest";
import { activate } from "../support/browser.ts";
import { openConsole } from "./console-page.ts";
import { type Daemon, type UsbDevice, useLab } from "./harness/index.ts";
import { defineDomain, type LibvirtDomain, startLibvirtd, stopLibvirtd } from "./harness/vms/libvirt.ts";

const lab = useLab({ shared: true });
let haos: LibvirtDomain;
let later: LibvirtDomain;
let daemon: Daemon;
let keyboard: UsbDevice;

const startDaemon = async () => (daemon = await lab.startDaemon({ config: null, args: [] }));
const cli = (...args) => lab.run(["vhotplugcli", "-t", "unix", ...args]);
const vms = async () => (await lab.api({ action: "status" })).vms;
const expectToHold = (domain, ...devices) =>
  expect.poll(() => domain.openUsbNodes()).toEqual(devices.map(({ node }) => node));

async function replug(port) {
  await keyboard.unplug();
  keyboard = await lab.plugUsb("kbd", { serial: "K1", port });
}

beforeAll(async () => {
  // The lab has no polkit, whose default lets every user list the domains.
  await lab.writeFile("/etc/libvirt/libvirtd.conf", 'auth_unix_ro = "none"\n');
  await startLibvirtd(lab);
  haos = await defineDomain(lab, "haos");
  await haos.virsh("start");
  keyboard = await lab.plugUsb("kbd", { serial: "K1", port: 2 });
  await startDaemon();
});

test("nothing moves unasked, and one command lends the keyboard", async () => {
  expect(daemon.log()).toContain("vhotplugcli console");
  await daemon.waitForLog("VM haos is running");
  expect(await haos.openUsbNodes()).toEqual([]);
  await cli("usb", "attach", keyboard.sysName, "--vm", "haos", "--permanent");
  expect(await haos.openUsbNodes()).toEqual([keyboard.node]);
  expect(await lab.run(["vhotplug", "explain"])).toContain(
    "goes to haos, because the user lent it to haos permanently",
  );
});

test("it is there again after a replug into another port", async () => {
  await replug(5);
  await expectToHold(haos, keyboard);
});

test("it stays in the domain when the daemon restarts while libvirtd is down", async () => {
  await daemon.stop();
  await stopLibvirtd(lab);
  await startDaemon();
  await startLibvirtd(lab);
  await daemon.waitForLog("VM haos is running");
  await daemon.waitForLog("is attached to haos");
  expect(await haos.openUsbNodes()).toEqual([keyboard.node]);
  expect(daemon.log()).not.toMatch(/Detached|Attached/);
});

test("it is there again after the domain and the daemon start afresh, as at a boot", async () => {
  await daemon.stop();
  await haos.virsh("destroy");
  await stopLibvirtd(lab);
  await lab.run("rm -r /run/vhotplug");
  await replug(3);
  await startDaemon();
  await startLibvirtd(lab);
  await haos.virsh("start");
  await expectToHold(haos, keyboard);
});

test("a release gives it back with its driver, and the loan is listed and deleted with the answers", async () => {
  await cli("usb", "release", keyboard.sysName);
  expect([await haos.openUsbNodes(), await keyboard.drivers()]).toEqual([[], ["usbhid"]]);
  const [, id] = /^(\w+) +lend .* haos /m.exec(await cli("answers", "list"));
  await lab.run("tar -C / -cf /run/lab/backup.tar --exclude='*.jsonl' var/lib/vhotplug");
  await cli("answers", "delete", id);
});

test("the loan returns when a backup is unpacked and the daemon reloads", async () => {
  await replug(4);
  await expect.poll(() => keyboard.drivers()).toEqual(["usbhid"]);
  await lab.run("tar -C / -xf /run/lab/backup.tar");
  await lab.api({ action: "reload" });
  await expectToHold(haos, keyboard);
  await lab.api({ action: "usb_release", device_node: keyboard.node });
});

test("a browser lends it in three clicks to a domain that was defined later", async () => {
  later = await defineDomain(lab, "later");
  await later.virsh("start");
  const page = await openConsole(lab, await cli("console"));
  const row = (place) =>
    page.getByRole("region", { name: place, exact: true }).getByRole("listitem").filter({ hasText: "K1" });

  await row("Host").getByRole("button", { name: "Lend…" }).click();
  await row("Host").getByRole("checkbox").click();
  await activate(row("Host").getByRole("button", { name: "Lend to later" }));
  await row("later").getByText("permanently").waitFor();
  expect(await later.openUsbNodes()).toEqual([keyboard.node]);
  await replug(7);
  await expectToHold(later, keyboard);
});

test("without root, it shows the devices and domains and says what needs root", async () => {
  const shown = await lab.run(["vhotplug"], { user: "nobody" });
  expect(shown).toMatch(/0627:0001 .*Keyboard +K1.*VMs: .*haos.*needs root/s);
});

test("a first config changes only what it says: loans, discovered VMs and the socket go on", async () => {
  const disk = await lab.plugUsb("storage", { serial: "BACKUP" });
  expect(await lab.api({ action: "usb_attach", device_node: disk.node, vm: "haos" })).toMatchObject({ result: "ok" });
  await daemon.waitForLog("to haos until it is unplugged");
  const from = daemon.log().length;
  const unrelated = `vms: [{ name: other, type: qemu, socket: /run/lab/other.qmp }]
usbPassthrough: [{ targetVm: other, allow: [{ vendorId: "1234", productId: "5678" }] }]`;
  for (const config of [unrelated, await lab.run("vhotplug init --authorize")]) {
    await lab.writeFile("/etc/vhotplug/config.yaml", config);
    expect(await lab.api({ action: "reload" })).toMatchObject({ result: "ok" });
    const { devices } = await lab.api({ action: "status" });
    expect(devices.flatMap(({ vm, state }) => (vm ? `${state} ${vm}` : [])).sort()).toEqual([
      "attached haos",
      "attached later",
    ]);
    expect([await haos.openUsbNodes(), await later.openUsbNodes()]).toEqual([[disk.node], [keyboard.node]]);
  }
  expect(await lab.attribute("/sys/module/usbcore/parameters/authorized_default")).toBe("0");
  expect(daemon.log().slice(from)).not.toMatch(/Detached|Attached/);
});

test("init finds the domains, and a reload takes up a new config and names the mistakes in it", async () => {
  const starter = await lab.run(["vhotplug", "init"]);
  expect(starter).toMatch(/- name: .*haos"?\n +type: libvirt/);
  expect(starter).not.toMatch(/Power Button|SMBus|ISA bridge|LPC/);
  const mistakes = ["mine", "HAOS"].map((name) => `  - { name: ${name}, type: libvirt }\n`).join("");
  await lab.writeFile("/etc/vhotplug/config.yaml", starter.replace("\nvms:\n", `$&${mistakes}`));
  await lab.api({ action: "reload" });
  const reasons = async () => (await vms()).map(({ reason }) => reason).join("\n");
  await expect.poll(reasons).toMatch(/has no domain "mine", only .*has no domain "HAOS"; did you mean "haos"/s);
});
