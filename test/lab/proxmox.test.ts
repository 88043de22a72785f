import { beforeAll, expect, test } from "vitest";
import { type Daemon, type Guest, type UsbDevice, useLab, type Vm } from "./harness/index.ts";
import { SLOT, slotsOf, startProxmoxGuest, startProxmoxVm, useProxmox, writeVm } from "./proxmox-node.ts";
import { expectToType, MICE, statusOf } from "./qemu-usb.ts";

const STATE = "/run/lab/state";
const DESK = { name: "desk", usb0: SLOT, usb1: SLOT, usb2: SLOT };
const config = {
  general: { discoverVms: true },
  usbPassthrough: [
    { targetVm: "desk", allow: [{ interfaceClass: "hid" }, { interfaceClass: "mass-storage" }], deny: [MICE] },
    { targetVm: "server", allow: [MICE] },
  ],
};

const lab = useLab({ shared: true });
useProxmox(lab);
let daemon: Daemon;

const expectHeld = (vm: Vm, ...devices: UsbDevice[]) =>
  expect.poll(() => vm.usbDescriptors()).toEqual(devices.map(({ node }) => node).sort());
const expectReason = (device: UsbDevice, reason: string) =>
  expect.poll(async () => (await statusOf(lab, device))?.reason).toContain(reason);
const countOf = async (guest: Guest, product: string) =>
  (await guest.run("cat /sys/bus/usb/devices/*/product")).split(product).length - 1;

beforeAll(async () => {
  await writeVm(lab, 100, DESK);
  await lab.run("mv /etc/pve /etc/pve.away; mkdir /etc/pve");
  daemon = await lab.startDaemon({ config });
  await daemon.waitForLog("/etc/pve cannot be read");
  await lab.run("mv /etc/pve.away/* /etc/pve");
});

test("a guest types after a replug, restarts of the VM and the daemon, and a save and load", async () => {
  await daemon.waitForLog("The VMs of proxmox are: desk");
  let guest = await startProxmoxGuest(lab, 100);
  let keyboard = await lab.plugUsb("kbd");
  await expectToType(lab, guest);

  await keyboard.unplug();
  await expect.poll(() => countOf(guest, "Keyboard")).toBe(0);
  keyboard = await lab.plugUsb("kbd");
  await expectToType(lab, guest);

  await guest.kill();
  guest = await startProxmoxGuest(lab, 100);
  await expectToType(lab, guest);

  await daemon.kill9();
  daemon = await lab.startDaemon();
  await expectReason(keyboard, "it matches");
  await expectToType(lab, guest);

  // A stick uses the USB 3 half of its port.
  const stick = await lab.plugUsb("storage");
  const readStick = async () => (await guest.exec("dd if=$(ls /dev/sd?) of=/dev/null count=1 iflag=direct")).code;
  await expect.poll(readStick).toBe(0);
  const lost = await lab.plugUsb("tablet");
  await expect.poll(() => countOf(guest, "Tablet")).toBe(1);
  const numbers = async () => (await guest.run("cat /sys/bus/usb/devices/*-[12]/devnum || true")).split("\n");
  const before = await numbers();
  await writeVm(lab, 100, { ...DESK, lock: "suspending" });
  await guest.save(STATE);
  await guest.kill();
  await lost.unplug();
  guest = await startProxmoxGuest(lab, 100, STATE);
  await writeVm(lab, 100, DESK);
  await expectHeld(guest, keyboard, stick);
  // The guest has seen all three leave, and two come back.
  await expect.poll(() => countOf(guest, "Tablet")).toBe(0);
  await expect.poll(async () => (await numbers()).filter((number, at) => number !== before[at])).toHaveLength(2);
  await expect.poll(readStick).toBe(0);
  await expectToType(lab, guest);

  for (const device of [keyboard, stick]) await device.unplug();
  await guest.kill();
}, 240_000);

test("a disk that a VM's config names by its path keeps its USB device", async () => {
  const stick = await lab.plugUsb("storage");
  await writeVm(lab, 102, { scsi1: `${await stick.blockNode()},size=16M` });
  await expectReason(stick, "Proxmox's config of VM 102 names it in scsi1");
  await stick.unplug();
});

test("a reload or an attach notices that a resource mapping has come or gone", async () => {
  const keyboard = await lab.plugUsb("kbd");
  await expectReason(keyboard, "desk is not running");
  await lab.run(
    `mkdir /etc/pve/mapping; printf 'keys\\n\\tmap node=pve1,path=${keyboard.sysName}\\n' >/etc/pve/mapping/usb.cfg`,
  );
  await lab.api({ action: "reload" });
  await expectReason(keyboard, "it is Proxmox's resource mapping keys");
  await lab.run("rm -r /etc/pve/mapping");
  const reply = await lab.api({ action: "usb_attach", device_node: keyboard.node, vm: "desk" });
  expect(reply, reply.error).toMatchObject({ code: "vm_down" });
  await keyboard.unplug();
});

test.each(["pc", "q35"])(
  "on %s, a VM in a backup gets nothing, and a saved one loads by its config",
  async (machine) => {
    const guarded = { ...config, usbAuthorization: { enable: true } };
    await daemon.waitForLog("Reloaded", { from: await daemon.reload(guarded) });
    const server = { name: "server", machine, usb3: SLOT };
    await writeVm(lab, 101, { ...server, lock: "backup" });
    let vm = await startProxmoxVm(lab, 101, ["-S"]);
    const mouse = await lab.plugUsb("mouse");
    await expectReason(mouse, "server is not running");
    expect(await lab.api({ action: "usb_attach", device_node: mouse.node })).toMatchObject({ code: "vm_down" });
    expect(await slotsOf(vm)).toEqual(["usb3 port 4 free"]);
    await vm.qmp("cont");
    await expectHeld(vm, mouse);
    expect(await mouse.drivers()).not.toContain("usbhid");

    await writeVm(lab, 101, { ...server, lock: "snapshot" });
    await vm.save(STATE);
    await vm.kill();
    vm = await startProxmoxVm(lab, 101, ["-incoming", "defer"]);
    await vm.load(STATE);
    await expectReason(mouse, "Proxmox has locked VM 101 (snapshot)");
    expect(await slotsOf(vm)).toEqual(["usb3 port 4 free"]);
    await writeVm(lab, 101, server);
    await expectHeld(vm, mouse);
    expect(await slotsOf(vm)).toEqual(["usb3 port 4 in use"]);

    // Proxmox's own setting wins, also for a VM that is off.
    await writeVm(lab, 102, { usb0: `host=${mouse.sysName}` });
    await expectReason(mouse, "Proxmox's config of VM 102 names it in usb0");
    await expectHeld(vm);
    await mouse.unplug();
    await writeVm(lab, 102, {});

    // What the slots are for: a device anywhere else ruins the state.
    await vm.qmp("device_add", { driver: "usb-host", bus: "xhci.0", port: "5", vendorid: 0xffff });
    await vm.save(STATE);
    await vm.kill();
    vm = await startProxmoxVm(lab, 101, ["-incoming", "defer"]);
    await expect(vm.load(STATE)).rejects.toThrow();
    await expect.poll(() => vm.process.output.stderr).toContain("Unknown savevm section");
  },
);
