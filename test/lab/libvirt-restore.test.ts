// A saved domain names its devices, and libvirt opens those names again whether or not the daemon runs.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { beforeAll, expect, test } from "vitest";
import { type Daemon, type UsbDevice, useLab, waitFor } from "./harness/index.ts";
import { defineDomain, installHook, type LibvirtDomain, startLibvirtd } from "./harness/vms/libvirt.ts";
import { ejectIfAsked, inputNodeOf } from "./libvirt-qemu.ts";
import { replaceStick } from "./reused-node.ts";

const lab = useLab({ shared: true });
let domain: LibvirtDomain;
let daemon: Daemon;
let image: string;
let stick: UsbDevice;
let node: string;

const config = () => ({
  vms: [domain.config],
  usbPassthrough: [{ targetVm: "work", allow: [{ serial: "whole" }] }],
  blockPassthrough: [{ targetVm: "work", allow: [{ serial: "lent" }] }],
  evdevPassthrough: [{ targetVm: "work", includeUsb: true, inputLinux: true, allow: [{ name: "QEMU.*USB Keyboard" }] }],
  general: { api: { transports: ["unix"] } },
});

const openDisks = async () => [...new Set((await domain.openFiles()).filter((path) => /^\/dev\/sd\w+$/.test(path)))];
const status = () => lab.api({ action: "status" });
const attached = async () => (await status()).devices.filter(({ state }) => state === "attached");
const numbersOf = ({ busnum, devnum }) => `bus='${busnum}' device='${devnum}'`;

beforeAll(async () => {
  await installHook(lab);
  await startLibvirtd(lab);
  domain = await defineDomain(lab, "work");
  await domain.virsh("start");
  image = lab.createDisk();
  stick = await lab.plugUsb("storage", { serial: "lent", image });
  node = await stick.blockNode();
  daemon = await lab.startDaemon({ config: config() });
  await waitFor("the disk to be attached", async () => (await attached()).length === 1);
});

test("a snapshot must be disk-only while a disk is lent, and leaves that disk out", async () => {
  // The lab has no qemu-img.
  const own = lab.createDisk();
  execFileSync("qemu-img", ["create", "-qf", "qcow2", own, "1M"]);
  const packed = gzipSync(readFileSync(own)).toString("base64");
  await lab.run(`echo ${packed} | base64 -d | gunzip > /run/lab/own.img; chmod 666 /run/lab/own.img`);
  await domain.virsh("attach-disk", "/run/lab/own.img", "vdz", "--live", "--subdriver=qcow2");
  await expect(domain.virsh("snapshot-create-as")).rejects.toThrow("require all disks to be selected");
  await domain.virsh("snapshot-create-as", "--disk-only", "--no-metadata", "--name=first");
  expect(await domain.virsh("domblklist")).toMatch(/vdz +\/run\/lab\/own.first/);
  expect(await openDisks()).toEqual([node]);
});

test("a saved domain is restored with a disk that is still there", async () => {
  await domain.virsh("managedsave");
  await expect.poll(attached).toHaveLength(0);
  await domain.virsh("start");
  expect(await openDisks()).toEqual([node]);
  await expect.poll(attached).toHaveLength(1);
});

let whole: UsbDevice;
let keyboard: UsbDevice;

test("after all is plugged anew, as at a reboot, it starts with its own disk and gets its other devices", async () => {
  const plugOthers = async () => {
    keyboard = await lab.plugUsb("kbd");
    whole = await lab.plugUsb("storage", { serial: "whole" });
  };
  await plugOthers();
  await expect.poll(attached).toHaveLength(3);
  await domain.virsh("managedsave");
  await expect.poll(attached).toHaveLength(0);
  await daemon.stop();
  for (const device of [stick, keyboard, whole]) await device.unplug();
  await lab.run("rm -r /run/vhotplug /dev/vhotplug");
  await plugOthers();
  stick = await lab.plugUsb("storage", { serial: "lent", image });
  node = await stick.blockNode();
  await lab.run("udevadm settle");
  daemon = await lab.startDaemon();

  await domain.virsh("start");
  expect(await openDisks()).toEqual([node]);
  await expect.poll(attached).toHaveLength(3);
  // An input device's node leaves QEMU's /dev once it is open.
  const wanted = [whole.node, `${await inputNodeOf(lab, keyboard)} (deleted)`];
  expect(await domain.openFiles()).toEqual(expect.arrayContaining(wanted));
  expect((await status()).vms[0].warnings).toEqual([]);
});

test("a revert is refused while the number in its snapshot leads to a stick that the host has back", async () => {
  await domain.virsh("destroy");
  await keyboard.unplug();
  await stick.unplug();
  await domain.virsh("start");
  await domain.virsh("attach-disk", "/run/lab/own.img", "vdz", "--live", "--subdriver=qcow2");
  await expect.poll(() => domain.openUsbNodes()).toEqual([whole.node]);
  await domain.virsh("snapshot-create-as", "--name=lent");
  await lab.api({ action: "usb_release", device_node: whole.node });
  await expect(domain.virsh("snapshot-revert", "lent")).rejects.toThrow("not meant to have now; replug");
  expect(await whole.drivers()).toEqual(["usb-storage"]);

  await whole.unplug();
  await domain.virsh("snapshot-revert", "lent");
  whole = await lab.plugUsb("storage", { serial: "whole" });
  await lab.api({ action: "usb_attach", device_node: whole.node });
  await expect.poll(() => domain.openUsbNodes()).toEqual([whole.node]);
  stick = await lab.plugUsb("storage", { serial: "lent", image });
});

test("with the daemon down, it starts without the sticks that have its old number and its old node", async () => {
  whole ??= await lab.plugUsb("storage", { serial: "whole" });
  await expect.poll(attached).toHaveLength(2);
  await daemon.stop();
  await domain.virsh("save", "/run/lab/saved");
  await replaceStick(lab, stick);
  const other = await lab.plugUsb("storage", { serial: "private too" });
  node = await other.blockNode();
  await lab.run(`mkfs.vfat -I ${node}; mount --mkdir ${node} /run/lab/host; echo kept > /run/lab/host/file`);
  // A reboot would deal the numbers anew. Here the saved ones are changed instead.
  const xml = await lab.run(["virsh", "save-image-dumpxml", "/run/lab/saved"]);
  expect(xml).toContain(numbersOf(whole));
  await lab.writeFile("/run/lab/renumbered.xml", xml.replace(numbersOf(whole), numbersOf(other)));

  await lab.run(["virsh", "restore", "/run/lab/saved", "--xml=/run/lab/renumbered.xml"]);
  expect([await openDisks(), await domain.openUsbNodes()]).toEqual([[], []]);
  expect(await lab.run(`umount /run/lab/host; mount ${node} /run/lab/host; cat /run/lab/host/file`)).toBe("kept");

  daemon = await lab.startDaemon();
  await waitFor("the placeholder to go", async () => {
    await ejectIfAsked(domain);
    return !(await domain.virsh("dumpxml")).includes("-gone");
  });
  await expect.poll(() => domain.openUsbNodes()).toEqual([whole.node]);
});

test("an entry that names a disk by its node, and now leads to another, is a warning until it is gone", async () => {
  await lab.run("umount /run/lab/host");
  const source = `<driver name='qemu' type='raw'/><source dev='${node}'/><target dev='vda' bus='virtio'/>`;
  await lab.writeFile("/run/lab/old.xml", `<disk type='block'>${source}<alias name='ua-vhp-block-sda-1-1'/></disk>`);
  await domain.virsh("attach-device", "/run/lab/old.xml", "--live");
  const warnings = async () => (await status()).vms[0].warnings;
  await expect.poll(warnings).toEqual([expect.stringMatching(`ua-vhp-block-sda-1-1 .* ${node}`)]);
  await daemon.waitForLog(new RegExp(`ua-vhp-block-sda-1-1 .* ${node}`));
  await domain.virsh("destroy");
  await expect.poll(warnings).toEqual([]);
});
