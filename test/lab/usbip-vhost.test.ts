// USB/IP between two kernels: the agent runs in a booted guest, which has a CID of its own.
import { beforeAll, expect, test } from "vitest";
import { type Daemon, type Guest, type UsbDevice, useLab } from "./harness/index.ts";
import { configWith, expectToType } from "./qemu-usb.ts";
import { LAB_DISK, startAgentIn, usbipVm, vsockCount } from "./usbip-guest.ts";

const lab = useLab({ shared: true });
const CID = 7;

let daemon: Daemon;
let guest: Guest;
let keyboard: UsbDevice;

async function startAgent() {
  await lab.run("modprobe vhost_vsock");
  const disk = { driver: "host_device", filename: LAB_DISK, cache: { direct: true }, "read-only": true };
  await guest.qmp("blockdev-add", { ...disk, "node-name": "lab" });
  await guest.qmp("device_add", { driver: "virtio-blk-pci", drive: "lab", bus: "rp0" });
  await guest.qmp("device_add", { driver: "vhost-vsock-pci", "guest-cid": CID, bus: "rp1" });
  await startAgentIn(lab, guest);
}

const guestInputs = () => guest.run("cat /proc/bus/input/devices");
const ask = (action) => lab.api({ action, device_node: keyboard.node });

const configFor = (name) =>
  configWith([{ targetVm: name, allow: [{ interfaceClass: "hid" }] }], {
    vms: [usbipVm(name, { cid: CID })],
    usbAuthorization: { enable: true },
  });

beforeAll(async () => {
  guest = await lab.startGuest("vm");
  await startAgent();
});

test("an agent with no setting turns away a user of the host who is not root", async () => {
  const asked = await lab.exec(`socat -u VSOCK-CONNECT:${CID}:324 -`, { user: "nobody" });
  expect(asked.stdout).toBe("not-host\n");
});

test("a VM whose entry has the guest's CID gets no keyboard, and neither does the guest", async () => {
  await lab.startVm("other", { usbPorts: 0, args: ["-device", `vhost-vsock-pci,guest-cid=${CID + 1}`] });
  daemon = await lab.startDaemon({ config: configFor("other") });
  keyboard = await lab.plugUsb("kbd");
  const status = async () => (await lab.api({ action: "status" })).devices.find(({ id }) => id.startsWith("usb-1-"));
  await expect.poll(async () => (await status())?.state).toMatch(/attached|failed/);
  expect(await guestInputs()).not.toContain("USB Keyboard");
  expect((await status()).reason).toContain(`its CID is ${CID + 1} and not ${CID}`);
});

test("a keyboard types in the guest through vhci_hcd, and never on the host", async () => {
  await daemon.reload(configFor("vm"));
  await expectToType(lab, guest);
  expect(await guestInputs()).toContain("vhci_hcd");
  expect(await guest.openUsbNodes()).toEqual([]);
  expect(await lab.run("dmesg")).not.toMatch(/input: .*USB Keyboard/);
  await expect.poll(() => vsockCount(lab, daemon.pid)).toBe("0");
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
