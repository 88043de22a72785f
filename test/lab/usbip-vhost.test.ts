// USB/IP between two kernels: the agent runs in a booted guest, which has a CID of its own.
import { beforeAll, expect, test } from "vitest";
import { type Guest, type UsbDevice, useLab, waitFor } from "./harness/index.ts";
import { configWith, expectToType } from "./qemu-usb.ts";
import { usbipVm } from "./usbip-guest.ts";

const lab = useLab({ shared: true });
const CID = 7;
const PRODUCT = "/var/tmp/vhotplug";

let guest: Guest;
let keyboard: UsbDevice;

/** The guest has only busybox, so it takes Node, the product and the modules from the lab's own disk. */
async function startAgent() {
  await lab.run(`
    modprobe vhost_vsock
    mkdir -p ${PRODUCT}
    cd /opt/vhotplug
    cp -r --parents dist node_modules/koffi node_modules/@koromix ${PRODUCT}
    sync`);
  const disk = { driver: "host_device", filename: "/dev/vda", cache: { direct: true }, "read-only": true };
  await guest.qmp("blockdev-add", { ...disk, "node-name": "lab" });
  await guest.qmp("device_add", { driver: "virtio-blk-pci", drive: "lab", bus: "rp0" });
  await guest.qmp("device_add", { driver: "vhost-vsock-pci", "guest-cid": CID, bus: "rp1" });
  await waitFor("the guest's disk", async () => (await guest.exec("test -b /dev/vda")).code === 0);
  await guest.run(`
    mount -t ext4 -o ro /dev/vda /mnt
    for folder in dev proc sys; do mount -o bind /$folder /mnt/$folder; done
    : > /tmp/agent.log
    export PATH=/usr/local/bin:/usr/bin:/usr/sbin:/bin VHOTPLUG_GUEST_ACCEPT=privileged-host
    chroot /mnt /usr/sbin/modprobe -a vmw_vsock_virtio_transport vhci_hcd
    chroot /mnt /usr/bin/env node ${PRODUCT}/dist/vhotplug.cjs guest > /tmp/agent.log 2>&1 &`);
  const log = await waitFor("the agent to start", () => guest.run("cat /tmp/agent.log"));
  expect(log).toContain("Waiting for the host's devices");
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
