import type { Agent } from "../agent/client.ts";
import type { Json } from "../lines.ts";
import type { Qmp } from "../qmp.ts";

export interface VmDevice {
  id: string;
  /** QEMU's name for it, such as `usb-host` or `vfio-pci`. */
  type: string;
  /**
   * What it passes through: a USB or evdev node, or a PCI address. Missing for a USB device
   * whose descriptor set has been removed; `openUsbNodes` still shows that one.
   */
  host?: string;
  /** The rest are for `usb-host`. */
  attached?: boolean;
  /** Such as `2`, or `4.1` behind a hub. */
  port?: string;
  speedMbps?: number;
  product?: string;
}

const builtIn = ["qemu-xhci", "pcie-root-port"];

const hostProperty: Record<string, string> = {
  "vfio-pci": "host",
  "virtio-input-host-pci": "evdev",
};

/** A descriptor's link loses its `/dev` once the mount namespace of the daemon that opened it is gone. */
export function nodeOfLink(link: string): string {
  return link.startsWith("/bus/usb/") ? `/dev${link}` : link;
}

export async function describeDevices(agent: Agent, qmp: Qmp, pid: number) {
  const get = (id: string, property: string) => qmp.execute("qom-get", { path: `/machine/peripheral/${id}`, property });

  // Asked once for all devices, since tests poll this and each command takes CPU from the daemon.
  let usbTable: Promise<Json> | undefined;
  let descriptorSets: Promise<Json[]> | undefined;

  async function usbNode(id: string): Promise<string | undefined> {
    const path: string = await get(id, "hostdevice");
    if (!path) {
      const numbers = [await get(id, "hostbus"), await get(id, "hostaddr")];
      const padded = numbers.map((n) => String(n).padStart(3, "0"));
      return `/dev/bus/usb/${padded.join("/")}`;
    }
    if (!path.startsWith("/dev/fdset/")) return path;
    descriptorSets ??= qmp.execute("query-fdsets");
    const set = (await descriptorSets).find((set) => path === `/dev/fdset/${set["fdset-id"]}`);
    if (!set?.fds[0]) return undefined;
    const link = await agent.readLink(`/proc/${pid}/fd/${set.fds[0].fd}`);
    return link && nodeOfLink(link);
  }

  async function describe({ id, type }: VmDevice): Promise<VmDevice> {
    const property = hostProperty[type];
    if (property) return { id, type, host: await get(id, property) };
    if (type !== "usb-host") return { id, type };
    usbTable ??= qmp.execute("x-query-usb");
    const table: string = (await usbTable)["human-readable-text"];
    const [, port, speed, product] =
      table
        .split("\n")
        .find((line) => line.endsWith(`, ID: ${id}`))
        ?.match(/Port (\S+), Speed (\S+) Mb\/s, Product (.*), ID: /) ?? [];
    const [attached, host] = [await get(id, "attached"), await usbNode(id)];
    return { id, type, host, attached, port, speedMbps: Number(speed), product };
  }

  const devices: VmDevice[] = [];
  for (const device of await qmp.peripherals()) {
    if (builtIn.includes(device.type)) continue;
    try {
      devices.push(await describe(device));
    } catch (error) {
      // The daemon may remove a device while it is being described.
      if (!/not found/.test(String(error))) throw error;
    }
  }
  return devices;
}
