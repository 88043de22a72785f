// A saved domain names its devices, and libvirt opens those names again whether or not the daemon runs.
import { beforeAll, expect, test } from "vitest";
import { type Daemon, type UsbDevice, useLab, waitFor } from "./harness/index.ts";
import { defineDomain, type LibvirtDomain, startLibvirtd } from "./harness/vms/libvirt.ts";
import { replaceStick } from "./reused-node.ts";

const lab = useLab({ shared: true });
let domain: LibvirtDomain;
let daemon: Daemon;
let stick: UsbDevice;
let node: string;

const config = () => ({
  vms: [domain.config],
  usbPassthrough: [{ targetVm: "work", allow: [{ serial: "keys" }] }],
  blockPassthrough: [{ targetVm: "work", allow: [{ serial: "lent" }] }],
  general: { api: { transports: ["unix"] } },
});

/** The disks that any QEMU has open. */
async function openDisks() {
  const { stdout } = await lab.exec("for pid in $(pgrep qemu-system); do readlink /proc/$pid/fd/*; done");
  return [...new Set(stdout.match(/^\/dev\/sd\w+$/gm))];
}
const restore = (file) => lab.exec(["virsh", "restore", file]);
const status = () => lab.api({ action: "status" });
const attached = async () => (await status()).devices.filter(({ state }) => state === "attached");

beforeAll(async () => {
  await startLibvirtd(lab);
  domain = await defineDomain(lab, "work");
  await domain.virsh("start");
  stick = await lab.plugUsb("storage", { serial: "lent" });
  node = await stick.blockNode();
  daemon = await lab.startDaemon({ config: config() });
  await waitFor("the disk to be attached", async () => (await attached()).length === 1);
});

test("a disk-only snapshot leaves a lent disk out", async () => {
  await lab.run("truncate -s 1M /run/lab/own.img; chmod 666 /run/lab/own.img");
  await domain.virsh("attach-disk", "/run/lab/own.img", "vdz", "--live");
  await domain.virsh("snapshot-create-as", "--disk-only", "--no-metadata", "--name=first");
  expect(await domain.virsh("domblklist")).toMatch(/vdz +\/run\/lab\/own.first/);
  expect(await openDisks()).toEqual([node]);
});

test("a saved domain is restored with a disk that is still there", async () => {
  await domain.virsh("save", "/run/lab/saved");
  await expect.poll(attached).toHaveLength(0);
  expect(await restore("/run/lab/saved")).toMatchObject({ code: 0 });
  expect(await openDisks()).toEqual([node]);
  await expect.poll(attached).toHaveLength(1);
});

test("a saved domain cannot reach the disk that took its stick's node while the daemon was stopped", async () => {
  await daemon.stop();
  await domain.virsh("destroy");
  await replaceStick(lab, stick);
  const { stderr } = await restore("/run/lab/saved");
  expect(await openDisks()).toEqual([]);
  expect(stderr).toMatch(/block-sda.*No such file/);
});

test("an entry that names a disk by its node, and now leads to another, is a warning until it is gone", async () => {
  await lab.exec(["virsh", "destroy", "work"]);
  await domain.virsh("start");
  const source = `<driver name='qemu' type='raw'/><source dev='${node}'/><target dev='vda' bus='virtio'/>`;
  await lab.writeFile("/run/lab/old.xml", `<disk type='block'>${source}<alias name='ua-vhp-block-sda-1-1'/></disk>`);
  await domain.virsh("attach-device", "/run/lab/old.xml", "--live");
  daemon = await lab.startDaemon({ config: config() });
  const warnings = async () => (await status()).vms[0].warnings;
  await expect.poll(warnings, { timeout: 30_000 }).toEqual([expect.stringMatching(`ua-vhp-block-sda-1-1 .* ${node}`)]);
  await daemon.waitForLog(new RegExp(`ua-vhp-block-sda-1-1 .* ${node}`));
  await domain.virsh("destroy");
  await expect.poll(warnings).toEqual([]);
});

test("a saved domain does not take another USB model that has its device's number, as after a host reboot", async () => {
  await lab.exec(["virsh", "destroy", "work"]);
  await domain.virsh("start");
  const keys = await lab.plugUsb("kbd", { serial: "keys" });
  const other = await lab.plugUsb("storage", { serial: "private" });
  if (!(await daemon.running())) daemon = await lab.startDaemon();
  await expect.poll(() => domain.openUsbNodes()).toEqual([keys.node]);
  await daemon.stop();
  await domain.virsh("save", "/run/lab/saved");
  // A reboot would deal the numbers anew. Here the saved ones are changed instead.
  const address = ({ busnum, devnum }) => `bus='${busnum}' device='${devnum}'`;
  const xml = await lab.run(["virsh", "save-image-dumpxml", "/run/lab/saved"]);
  expect(xml).toContain(address(keys));
  await lab.writeFile("/run/lab/renumbered.xml", xml.replace(address(keys), address(other)));
  await lab.run(["virsh", "restore", "/run/lab/saved", "--xml=/run/lab/renumbered.xml"]);
  expect(await domain.virsh("dumpxml")).toContain("missing='yes'");
  expect(await domain.openUsbNodes()).toEqual([]);
  expect(await other.drivers()).toEqual(["usb-storage"]);
});
