// A libvirt domain inside the lab.
import type { Agent } from "../agent/client.ts";
import { fastKernel, guestDir } from "../image/guest.ts";
import { GuestShell } from "./guest-shell.ts";

const BOOT_TIMEOUT_MS = 240_000;

export interface LibvirtDomain {
  /** Its entry for the `vms` list of a config. */
  config: { name: string; type: "libvirt"; domain: string };
  /** Runs a virsh command on this domain. */
  virsh(command: string, ...args: string[]): Promise<string>;
  /** The nodes under /dev/bus/usb that its QEMU has open, leaving out those of unplugged devices. */
  openUsbNodes(): Promise<string[]>;
}

export async function startLibvirtd(agent: Agent): Promise<void> {
  // The image has neither virtlogd's units running nor AppArmor.
  await agent.writeFile("/etc/libvirt/qemu.conf", 'stdio_handler = "file"\nsecurity_driver = "none"\n');
  await agent.run(["systemctl", "start", "libvirtd"]);
}

/** With its sockets, which would start it again. Domains keep running. */
export async function stopLibvirtd(agent: Agent): Promise<void> {
  await agent.run(["systemctl", "stop", "libvirtd*"]);
}

/** Defines one with no kernel, which is quick and enough to see what it holds, and leaves it shut off. */
export function defineDomain(agent: Agent, name: string, domain = name): Promise<LibvirtDomain> {
  const xml = `<domain type='qemu'>
      <name>${domain}</name>
      <memory unit='MiB'>16</memory>
      <os><type arch='x86_64' machine='pc'>hvm</type><loader type='rom'>/usr/share/qemu/qboot.rom</loader></os>
      <features><acpi/><tcg><tb-cache unit='MiB'>4</tb-cache></tcg></features>
      <devices><controller type='usb' model='qemu-xhci' ports='15'/><memballoon model='none'/></devices>
    </domain>`;
  return define(agent, name, domain, xml);
}

/** Boots the busybox guest in a domain with no USB. Only a running kernel lets go of a PCI device. */
export async function bootDomain(agent: Agent, name: string): Promise<LibvirtDomain & { shell: GuestShell }> {
  const socket = `/run/lab/${name}.shell`;
  const xml = `<domain type='kvm'>
      <name>${name}</name>
      <memory unit='MiB'>192</memory>
      <os>
        <type arch='x86_64' machine='pc'>hvm</type><loader type='rom'>/usr/share/qemu/qboot.rom</loader>
        <kernel>${guestDir}/vmlinuz</kernel><initrd>${guestDir}/initrd</initrd><cmdline>${fastKernel}</cmdline>
      </os>
      <features><acpi/></features>
      <devices>
        <controller type='usb' model='none'/><memballoon model='none'/>
        <channel type='unix'><source mode='bind' path='${socket}'/><target type='virtio' name='shell'/></channel>
      </devices>
    </domain>`;
  const domain = await define(agent, name, name, xml);
  await domain.virsh("start");
  const shell = new GuestShell(await agent.connect(socket));
  await shell.run("true", BOOT_TIMEOUT_MS);
  return { ...domain, shell };
}

async function define(agent: Agent, name: string, domain: string, xml: string): Promise<LibvirtDomain> {
  const file = `/run/lab/${name}.xml`;
  await agent.writeFile(file, xml);
  await agent.run(["virsh", "define", file]);
  const uuid = await agent.run(["virsh", "--quiet", "domuuid", `--domain=${domain}`]);
  return {
    config: { name, type: "libvirt", domain },
    virsh: (command, ...args) => agent.run(["virsh", "--quiet", command, uuid, ...args]),
    async openUsbNodes() {
      const { stdout } = await agent.exec(`readlink /proc/$(pgrep -f -- '-[u]uid ${uuid}')/fd/*`);
      return [...new Set(stdout.match(/^\/dev\/bus\/usb\/\d+\/\d+$/gm))].sort();
    },
  };
}
