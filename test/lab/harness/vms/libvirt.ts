// A libvirt domain inside the lab, with no kernel: quick, and enough to see what it holds.
import { randomUUID } from "node:crypto";
import type { Agent } from "../agent/client.ts";

export interface LibvirtDomain {
  /** Its entry for the `vms` list of a config. */
  config: { name: string; type: "libvirt"; domain: string };
  /** Runs a virsh command on this domain. */
  virsh(command: string, ...args: string[]): Promise<string>;
  /** Of its QEMU, while it runs. */
  pid(): Promise<string | undefined>;
  /** libvirt's own record of the running domain, which takes no virsh to read; empty while it is shut off. */
  liveXml(): Promise<string>;
  /** What its QEMU has open; nothing while it is shut off. */
  openFiles(): Promise<string[]>;
  /** The nodes under /dev/bus/usb that its QEMU has open, leaving out those of unplugged devices. */
  openUsbNodes(): Promise<string[]>;
}

/** AppArmor lets no domain load this small firmware from /usr/share/qemu. */
const FIRMWARE = "/var/lib/libvirt/images/qboot.rom";

export async function startLibvirtd(agent: Agent): Promise<void> {
  await agent.run(`cp /usr/share/qemu/qboot.rom ${FIRMWARE}; systemctl start libvirtd`);
}

/** Its sockets go first, or a client that reconnects would start it again. Domains keep running. */
export async function stopLibvirtd(agent: Agent): Promise<void> {
  await agent.run("systemctl stop 'libvirtd*.socket'; systemctl stop libvirtd.service");
}

/** Defines it, and leaves it shut off. `devices` is XML. */
export function defineDomain(agent: Agent, name: string, domain = name, devices = ""): Promise<LibvirtDomain> {
  const hardware = `
    <memory unit='MiB'>16</memory>
    <os><type arch='x86_64' machine='pc'>hvm</type><loader type='rom'>${FIRMWARE}</loader></os>
    <features><acpi/><tcg><tb-cache unit='MiB'>4</tb-cache></tcg></features>
    <devices><controller type='usb' model='qemu-xhci' ports='15'/><memballoon model='none'/>${devices}</devices>`;
  return defineXml(agent, name, domain, "qemu", hardware);
}

export async function defineXml(
  agent: Agent,
  name: string,
  domain: string,
  type: string,
  hardware: string,
): Promise<LibvirtDomain> {
  const file = `/run/lab/${name}.xml`;
  const uuid = randomUUID();
  await agent.writeFile(file, `<domain type='${type}'><name>${domain}</name><uuid>${uuid}</uuid>${hardware}</domain>`);
  await agent.run(["virsh", "define", file]);
  // libvirt escapes the name of this one file as it does XML.
  const pid = () => agent.attribute(`/run/libvirt/qemu/${domain.replaceAll("'", "&apos;")}.pid`);
  const openFiles = async () => {
    const running = await pid();
    return running ? agent.openFiles(running) : [];
  };
  return {
    pid,
    openFiles,
    liveXml: async () => (await agent.attribute(`/run/libvirt/qemu/${domain}.xml`)) ?? "",
    config: { name, type: "libvirt", domain },
    virsh: (command, ...args) => agent.run(["virsh", "--quiet", command, uuid, ...args]),
    async openUsbNodes() {
      const files = await openFiles();
      return [...new Set(files.filter((path) => /^\/dev\/bus\/usb\/\d+\/\d+$/.test(path)))].sort();
    },
  };
}

export const LIBVIRT_HOOK = "/etc/libvirt/hooks/qemu.d/vhotplug";

/** The hook that the packages install, until the reset. Call it before `startLibvirtd`. */
export async function installHook(agent: Agent): Promise<void> {
  await agent.writeFile(LIBVIRT_HOOK, await agent.readFile("/opt/vhotplug/packaging/libvirt-hook"), 0o755);
}
