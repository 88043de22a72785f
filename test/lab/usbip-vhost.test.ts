// USB/IP between two kernels: the agent runs in a booted guest, which has a CID of its own.
import { beforeAll, expect, test } from "vitest";
import { type Guest, type UsbDevice, useLab } from "./harness/index.ts";
import { configWith, expectToType } from "./qemu-usb.ts";
import { LAB_DISK, startAgentIn, usbipVm } from "./usbip-guest.ts";

const lab = useLab({ shared: true });
const CID = 7;

let guest: Guest;
let keyboard: UsbDevice;

async function startAgent() {
  await lab.run("modprobe vhost_vsock");
  const disk = { driver: "host_device", filename: LAB_DISK, cache: { direct: true }, "read-only": true };
  await guest.qmp("blockdev-add", { ...disk, "node-name": "lab" });
  await guest.qmp("device_add", { driver: "virtio-blk-pci", drive: "lab", bus: "rp0" });
  await guest.qmp("device_add", { driver: "vhost-vsock-pci", "guest-cid": CID, bus: "rp1" });
  await startAgentIn(lab, guest, "privileged-host");
}

const guestInputs = () => guest.run("cat /proc/bus/input/devices");
const ask = (action) => lab.api({ action, device_node: keyboard.node });

beforeAll(async () => {
  guest = await lab.startGuest("vm");
  await startAgent();
  await lab.startDaemon({
    config: configWith([{ targetVm: "vm", allow: [{ interfaceClass: "hid" }] }], {
      vms: [usbipVm("vm", { cid: CID })],
      usbAuthorization: { enable: true },
    }),
  });
});

test("a keyboard types in the guest through vhci_hcd, and never on the host", async () => {
  keyboard = await lab.plugUsb("kbd");
  await expectToType(lab, guest);
  expect(await guestInputs()).toContain("vhci_hcd");
  expect(await guest.openUsbNodes()).toEqual([]);
  expect(await lab.run("dmesg")).not.toMatch(/input: .*USB Keyboard/);
});

test("a detach takes it from the guest's kernel, and an attach brings it back", async () => {
  expect(await ask("usb_detach")).toMatchObject({ result: "ok" });
  await expect.poll(guestInputs).not.toContain("USB Keyboard");
  expect(await ask("usb_attach")).toMatchObject({ result: "ok" });
  await expectToType(lab, guest);
});

test("the death of the guest gives the device back, still blocked", async () => {
  await guest.kill();
  await expect.poll(() => lab.linkName(`${keyboard.sysPath}/driver`)).not.toBe("usbip-host");
  expect(await lab.attribute(`${keyboard.sysPath}/authorized`)).toBe("0");
});
