import { Failure } from "../../../common/failure.ts";
import type { Qmp } from "../../qmp/qmp.ts";

export interface TreeBus {
  name: string;
  /** Such as `usb-bus`, `PCI` or `PCIE`. */
  type: string;
  owner: TreeDevice | null;
  devices: TreeDevice[];
}

export interface TreeDevice {
  driver: string;
  /** Empty when it has none. */
  id: string;
  properties: Map<string, string>;
  /** Where a USB device sits, such as `2` or `4.1`. */
  usbPort?: string;
}

/**
 * Every bus of the VM, or null when this QEMU has no `info qtree`. No QMP query says which USB ports are taken, or
 * what is behind a PCI bridge that the guest has not numbered yet.
 */
export async function readBuses(qmp: Qmp): Promise<TreeBus[] | null> {
  const [state, tree] = await Promise.all([
    qmp.runState(),
    qmp.send("human-monitor-command", { "command-line": "info qtree" }),
  ]);
  // A device that the saved state does not have would make it fail to load.
  if (state === "inmigrate") {
    throw new Failure("vm_not_ready", "QEMU is still loading the VM's state");
  }
  if (tree.error?.desc?.includes("machine initialization")) {
    throw new Failure("vm_not_ready", "QEMU has not built the machine yet");
  }
  const buses = typeof tree.return === "string" ? parseBuses(tree.return) : [];
  return buses.length > 0 ? buses : null;
}

function parseBuses(text: string): TreeBus[] {
  const buses: TreeBus[] = [];
  // The latest bus or device at each indentation. A line belongs to the one two columns to its left.
  const busAt = new Map<number, TreeBus>();
  const deviceAt = new Map<number, TreeDevice>();
  for (const indented of text.split(/\r?\n/)) {
    const line = indented.trimStart();
    const column = indented.length - line.length;
    const [bus, owner] = [busAt.get(column - 2), deviceAt.get(column - 2)];
    const [, driver, id = ""] = /^dev: (\S+), id "(.*)"$/.exec(line) ?? [];
    if (line.startsWith("bus: ")) {
      const child: TreeBus = { name: line.slice("bus: ".length), type: "", owner: owner ?? null, devices: [] };
      busAt.set(column, child);
      buses.push(child);
    } else if (bus && driver) {
      const device: TreeDevice = { driver, id, properties: new Map() };
      deviceAt.set(column, device);
      bus.devices.push(device);
    } else if (bus && line.startsWith("type ")) {
      bus.type = line.slice("type ".length);
    } else if (owner) {
      readDetail(owner, line);
    }
  }
  return buses;
}

function readDetail(device: TreeDevice, line: string): void {
  // A text is quoted, and a number is followed by its hex form.
  const [, name, text, word] = /^([\w-]+) = (?:"(.*)"|(\S*))/.exec(line) ?? [];
  if (name) device.properties.set(name, text ?? word ?? "");
  else device.usbPort ??= /^addr [\d.]+, port ([\d.]+),/.exec(line)?.[1];
}
