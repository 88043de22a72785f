import { readFileSync } from "node:fs";
import { basename } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { type UsbDevice, useLab, waitFor } from "../lab/harness/index.ts";
import type { GuestShell } from "../lab/harness/vms/guest-shell.ts";
import { expectToType, statusOf } from "../lab/qemu-usb.ts";
import { LAB_DISK, startAgentIn } from "../lab/usbip-guest.ts";
import { CloudHypervisor } from "./harness/cloud-hypervisor.ts";

const lab = useLab({ shared: true, variant: "nested" });
const vm = new CloudHypervisor(lab, "vm");

const config = {
  vms: [{ ...vm.config, usbip: true, vsockSocket: vm.vsockSocket }],
  usbPassthrough: [{ targetVm: "vm", allow: [{ interfaceClass: "hid" }] }],
  pciPassthrough: [{ targetVm: "vm", allow: [{ vendorId: "8086", deviceId: "100e" }] }],
  blockPassthrough: [{ targetVm: "vm", allow: [{ serial: "lent" }] }],
  general: { api: { transports: ["unix"] } },
};

let guest: GuestShell;
let stick: UsbDevice;
let image: string;

const ask = async (request) => expect(await lab.api(request)).toMatchObject({ result: "ok" });
const guestCards = async () => (await guest.run("ls /sys/class/net")).match(/eth\d/g)?.length ?? 0;
const guestDisks = async () => (await guest.run("ls /sys/block")).match(/vd\w/g) ?? [];
const stickStatus = async () => statusOf(lab, { sysName: basename(await stick.blockNode()) });

async function plugStick() {
  image = lab.createDisk();
  stick = await lab.plugUsb("storage", { serial: "lent", image });
}

async function restart(args: string[] = []) {
  await vm.kill();
  await vm.start(args);
}

beforeAll(() => lab.startDaemon({ config }));

describe("a booted guest", () => {
  beforeAll(async () => {
    const labDisk = `path=${LAB_DISK},readonly=on,direct=on,image_type=raw`;
    await vm.start(["--disk", labDisk, "--vsock", `cid=3,socket=${vm.vsockSocket}`]);
    guest = await vm.booted();
  });

  test("sees a hot-plugged card, and the host has it again after a release", async () => {
    const card = await lab.plugNic(0);
    await expect.poll(guestCards).toBe(1);
    expect(await guest.run("cat /sys/class/net/eth0/address")).toMatch(/^52:54:00/);
    await ask({ action: "pci_release", address: card.address });
    expect([await guestCards(), await card.driver()]).toEqual([0, "e1000"]);
    await card.unplug();
  });

  test("writes to a lent disk, and loses it when the stick is pulled", async () => {
    await plugStick();
    await expect.poll(guestDisks).toEqual(["vda", "vdb"]);
    await guest.run("echo from the guest | dd of=/dev/vdb conv=fsync");
    await stick.unplug();
    expect(readFileSync(image, "latin1").slice(0, 15)).toBe("from the guest\n");
    await expect.poll(guestDisks).toEqual(["vda"]);
    await expect.poll(() => vm.openDisks()).toEqual([]);
  });

  test("gets a key over USB/IP, and the host has the keyboard again after a detach", async () => {
    await startAgentIn(lab, guest, "host");
    await guest.run("chroot /mnt /usr/sbin/modprobe -a usbhid hid_generic evdev");
    const keyboard = await lab.plugUsb("kbd");
    await expectToType(lab, guest);
    expect(await guest.run("cat /proc/bus/input/devices")).toContain("vhci_hcd");
    await ask({ action: "usb_detach", device_node: keyboard.node });
    await expect.poll(() => guest.run("cat /proc/bus/input/devices")).not.toContain("USB Keyboard");
    await expect.poll(() => keyboard.drivers()).toEqual(["usbhid"]);
    await keyboard.unplug();
  });
});

test("a VM starts with the cards from vmm args, and a stick that is added during its boot", async () => {
  await vm.kill();
  // A release is remembered by address, so each case has slots of its own.
  const cards = [await lab.plugNic(1), await lab.plugNic(2)];
  await plugStick();
  for (const { address } of cards) await waitFor("the daemon to see it", () => statusOf(lab, { sysName: address }));
  await vm.start((await lab.run("vhotplugcli -t unix vmm args --vm vm")).split(" "));
  guest = await vm.booted();
  await expect.poll(guestCards).toBe(2);
  await expect.poll(guestDisks).toEqual(["vda"]);
  expect((await vm.info()).config.devices.map(({ id }) => id)).not.toContainEqual(expect.stringMatching(/^vhp-/));
  for (const { address } of cards) await ask({ action: "pci_release", address });
  expect(await guestCards()).toBe(0);
  for (const each of cards) await each.unplug();
});

test("a VM that was shut down is not said to have its disk until it boots again", async () => {
  await vm.request("vm.shutdown", null);
  expect([(await vm.info()).state, await vm.openDisks()]).toEqual(["Created", []]);
  await lab.api({ action: "block_attach", device_node: await stick.blockNode() });
  await expect.poll(stickStatus).toMatchObject({ reason: expect.stringContaining("has not booted") });
  expect((await stickStatus()).state).not.toBe("attached");
  await lab.run(["rm", "-f", vm.serialSocket]);
  await vm.request("vm.boot", null);
  await expect.poll(stickStatus).toMatchObject({ state: "attached" });
  expect(await vm.openDisks()).toEqual([await stick.blockNode()]);
});

test("a VM with no free slot is not asked to open a disk", async () => {
  await lab.run("for n in $(seq 30); do truncate -s 64k /run/lab/disk$n; done");
  await restart(["--disk", ...Array.from({ length: 30 }, (_, n) => `path=/run/lab/disk${n + 1},image_type=raw`)]);
  await expect
    .poll(stickStatus)
    .toMatchObject({ state: "failed", reason: expect.stringContaining("no free PCI slot") });
  expect(await vm.openDisks()).toEqual([]);
});

test("under Landlock a disk is refused, until the VM has the rules that the refusal names", async () => {
  await restart(["--landlock"]);
  const rules = await waitFor("the refusal", async () =>
    /--landlock-rules( path=\S+)+/.exec((await stickStatus()).reason),
  );
  await restart(["--landlock", ...rules[0].split(" ")]);
  await expect.poll(() => vm.openDisks()).toEqual([await stick.blockNode()]);
  const card = await lab.plugNic(3);
  await expect.poll(() => statusOf(lab, { sysName: card.address })).toMatchObject({ state: "attached" });
});
