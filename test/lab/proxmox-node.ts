// Proxmox VE cannot be installed in the lab. This is real QEMU with Proxmox's layouts, and stand-ins for the rest.
import { afterAll, beforeAll } from "vitest";
import type { Lab } from "./harness/index.ts";
import { words } from "./harness/qemu.ts";
import { Guest } from "./harness/vms/guest.ts";
import { Vm } from "./harness/vms/vm.ts";

export const SLOT = "host=ffff:ffff";

const LAYOUTS = {
  pc: `-device pci-bridge,id=pci.1,chassis_nr=1,bus=pci.0,addr=0x1e
    -device piix3-usb-uhci,id=uhci,bus=pci.0,addr=0x1.0x2 -device usb-tablet,id=tablet,bus=uhci.0,port=1`,
  q35: `-device i82801b11-bridge,id=pcidmi,bus=pcie.0,addr=0x1e -device pci-bridge,id=pci.1,chassis_nr=2,bus=pcidmi,addr=0x2
    -device ich9-usb-ehci1,id=ehci,bus=pcie.0,addr=0x1d -device usb-tablet,id=tablet,bus=ehci.0,port=1`,
};
const XHCI = "-device qemu-xhci,p2=15,p3=15,id=xhci,bus=pci.1,addr=0x1b";

const configPath = (vmid: number) => `/etc/pve/qemu-server/${vmid}.conf`;
const socketPath = (vmid: number) => `/run/qemu-server/${vmid}.qmp`;

/** For the top of a test file, after `useLab`. */
export function useProxmox(lab: Lab): void {
  beforeAll(async () => {
    await lab.run(`
      mkdir -p /etc/pve/nodes/pve1/qemu-server /run/qemu-server /run/lock/qemu-server
      ln -s nodes/pve1 /etc/pve/local
      ln -s nodes/pve1/qemu-server /etc/pve/qemu-server
      cp /opt/repo/test/fakes/hypervisors/qm /usr/sbin`);
  });
  afterAll(async () => {
    await lab.run("rm -rf /etc/pve /etc/pve.away /run/qemu-server /run/lock/qemu-server /usr/sbin/qm");
  });
}

/** Writes a VM's config as Proxmox does, with its lock file open. */
export async function writeVm(lab: Lab, vmid: number, keys: Record<string, string>): Promise<void> {
  const lines = Object.entries({ ostype: "l26", ...keys }).map(([key, value]) => `${key}: ${value}\n`);
  await lab.writeFile(`${configPath(vmid)}.tmp`, lines.join(""));
  await lab.rename(`${configPath(vmid)}.tmp`, configPath(vmid));
  await lab.writeFile(`/run/lock/qemu-server/lock-${vmid}.conf`, "");
}

async function readVm(lab: Lab, vmid: number) {
  const config = await lab.readFile(configPath(vmid));
  const usb = [...config.matchAll(/^usb(\d+): host=(\w+):(\w+)$/gm)].flatMap(([, index, vendor, product]) =>
    words(
      `-device usb-host,bus=xhci.0,port=${Number(index) + 1},vendorid=0x${vendor},productid=0x${product},id=usb${index}`,
    ),
  );
  for (const [, index] of config.matchAll(/^usb(\d+): spice$/gm)) {
    const device = `usb-redir,chardev=usbredirchardev${index},id=usbredirdev${index},bus=xhci.0,port=${Number(index) + 1}`;
    usb.push("-chardev", `spicevmc,id=usbredirchardev${index},name=usbredir`, "-device", device);
  }
  return { machine: config.includes("machine: q35") ? ("q35" as const) : ("pc" as const), usb };
}

/** A QEMU without a kernel, with the command line that the VM's config alone gives. */
export async function startProxmoxVm(lab: Lab, vmid: number, args: string[] = []): Promise<Vm> {
  const { machine, usb } = await readVm(lab, vmid);
  const hardware = words(`
    -nodefaults -display none -accel tcg,tb-size=4 -m 16 -bios qboot.rom -machine ${machine}
    ${LAYOUTS[machine]} ${usb.length > 0 ? XHCI : ""}`);
  const vm = new Vm(lab, `vm${vmid}`, [...hardware, ...usb], { socket: socketPath(vmid), args });
  await vm.start();
  return vm;
}

/** The lab's booted guest, whose controller is Proxmox's but sits on another PCI bus, with the config's `usbN`. */
export async function startProxmoxGuest(lab: Lab, vmid: number, state?: string): Promise<Guest> {
  const guest = new Guest(lab, `vm${vmid}`, { socket: socketPath(vmid), args: (await readVm(lab, vmid)).usb, state });
  await guest.start();
  return guest;
}

/** For each `usbN` of a VM: its port, and whether it has a device. */
export async function slotsOf(vm: Vm): Promise<string[]> {
  const slots = (await vm.devices()).filter(({ id }) => /^usb\d+$/.test(id));
  return slots.map(({ id, port, attached }) => `${id} port ${port} ${attached ? "in use" : "free"}`).sort();
}
