// What the QEMU of a libvirt domain in the lab has and may have, by the kernel's account.
import { expect } from "vitest";
import { type Lab, type UsbDevice, waitFor } from "./harness/index.ts";
import type { LibvirtDomain } from "./harness/vms/libvirt.ts";

// QEMU's ACPI hot-plug registers on the `pc` machine, with a bit for each PCI slot.
const SLOTS_TO_EJECT_PORT = 0xae04;
const EJECT_PORT = 0xae08;

/** Does a guest kernel's part of an ACPI unplug, since booting one under the emulated KVM can hang the lab. */
export async function ejectIfAsked(domain: LibvirtDomain): Promise<number> {
  const monitor = (command) => domain.virsh("qemu-monitor-command", "--hmp", command);
  const slots = Number((await monitor(`i /w ${SLOTS_TO_EJECT_PORT}`)).split("=")[1]);
  if (slots) await monitor(`o /w ${EJECT_PORT} ${slots}`);
  return slots;
}

/** By descriptor. */
export async function filesOf(lab: Lab, domain: LibvirtDomain): Promise<Record<string, string>> {
  const { stdout } = await lab.exec(`find /proc/${await domain.pid()}/fd -type l -printf '%f %l\\n'`);
  return Object.fromEntries([...stdout.matchAll(/^(\d+) (.*)$/gm)].map(([, fd, path]) => [fd, path]));
}

/** The USB nodes in its private /dev. */
export async function usbNodesOf(lab: Lab, domain: LibvirtDomain): Promise<string[]> {
  const root = `/proc/${await domain.pid()}/root`;
  return (await lab.run(`find ${root}/dev/bus/usb -type c`)).replaceAll(root, "").split("\n");
}

/** The nodes that a process can open with that QEMU's user, /dev and cgroup. */
export async function openableBy(lab: Lab, domain: LibvirtDomain, nodes: string[]): Promise<string[]> {
  const pid = await domain.pid();
  const opened = await lab.run(`
    sh -ec 'echo $$ > "/sys/fs/cgroup$(cut -d: -f3 /proc/${pid}/cgroup)/cgroup.procs"
      for node in /dev/null ${nodes.join(" ")}; do
        nsenter -t ${pid} -m $(stat -c "-S %u -G %g" /proc/${pid}) head -c0 $node && echo $node || true
      done'`);
  const [control, ...others] = opened.split("\n");
  expect(control).toBe("/dev/null");
  return others;
}

export async function inputNodeOf(lab: Lab, { sysPath }: UsbDevice): Promise<string> {
  const name = await waitFor("its input node", async () => {
    const { stdout } = await lab.exec(`ls -d ${sysPath}/*/*/input/input*/event*`);
    return stdout.match(/event\d+/)?.[0];
  });
  return `/dev/input/${name}`;
}
