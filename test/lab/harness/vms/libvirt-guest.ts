// The booted guest as a libvirt domain. Its hardware must be that of `guestArgs`, since it resumes a saved state.
import type { Agent } from "../agent/client.ts";
import { guestDir } from "../image/guest.ts";
import { ignoreSharedRam } from "../qmp.ts";
import { waitFor } from "../wait.ts";
import { restartClock } from "./guest.ts";
import { GuestShell } from "./guest-shell.ts";
import { defineXml, type LibvirtDomain, startLibvirtd } from "./libvirt.ts";

/** libvirt knows nothing of the saved state, so its profile must be told that QEMU may read it. */
const READ_STATE = "/etc/apparmor.d/abstractions/libvirt-qemu.d/lab-guest";
const QEMU_ARGS = `
  -object memory-backend-file,id=ram,size=192M,mem-path=${guestDir}/ram,share=off,readonly=on,rom=off
  -machine memory-backend=ram,sata=off,smbus=off,i8042=off,vmport=off,smm=off -incoming defer`;

const slot = (number: number) => `<address type='pci' bus='0' slot='${number}' function='0'/>`;

export async function startGuestDomain(
  agent: Agent,
  name: string,
): Promise<{ domain: LibvirtDomain; shell: GuestShell; cleanUp(): Promise<void> }> {
  await agent.writeFile(READ_STATE, `${guestDir}/* rk,\n`);
  await startLibvirtd(agent);
  const socket = `/run/lab/${name}.shell`;
  const rootPorts = [1, 2, 3, 4].map(
    (n) =>
      `<controller type='pci' index='${n}' model='pcie-root-port'><target chassis='${n}' port='0'/>${slot(15 + n)}</controller>`,
  );
  const args = QEMU_ARGS.trim()
    .split(/\s+/)
    .map((word) => `<arg value='${word}'/>`);
  const domain = await defineXml(
    agent,
    name,
    name,
    "kvm",
    `<memory unit='MiB'>192</memory>
    <os><type arch='x86_64' machine='q35'>hvm</type><kernel>${guestDir}/vmlinuz</kernel></os>
    <features><acpi/></features>
    <cpu check='none'><model>qemu64</model></cpu>
    <devices>
      <controller type='virtio-serial' ports='2'>${slot(1)}</controller>
      <controller type='usb' model='qemu-xhci' ports='15'>${slot(2)}</controller>
      ${rootPorts.join("")}
      <channel type='unix'><source mode='bind' path='${socket}'/><target type='virtio' name='shell'/></channel>
      <memballoon model='none'/>
    </devices>
    <commandline xmlns='http://libvirt.org/schemas/domain/qemu/1.0'>${args.join("")}</commandline>`,
  );
  await domain.virsh("start", "--paused");
  const qmp = (execute: string, args = {}) =>
    domain.virsh("qemu-monitor-command", JSON.stringify({ execute, arguments: args }));
  await qmp("migrate-set-capabilities", ignoreSharedRam);
  await qmp("migrate-incoming", { uri: `file:${guestDir}/state` });
  await waitFor("the guest's state to load", async () => !(await qmp("query-status")).includes("inmigrate")).catch(
    async () => Promise.reject(new Error(await agent.readFile(`/var/log/libvirt/qemu/${name}.log`))),
  );
  await domain.virsh("resume");
  const shell = new GuestShell(await agent.connect(socket));
  await shell.run(restartClock);
  return { domain, shell, cleanUp: async () => void (await agent.run(["rm", READ_STATE])) };
}
