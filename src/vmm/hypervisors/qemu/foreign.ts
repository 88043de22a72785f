// Which host device is behind an entry whose id does not say: one from the VM's command line, from the Python
// vhotplug, or from anybody else.

import { existsSync, readlinkSync, realpathSync } from "node:fs";
import { basename } from "node:path";
import { isLink } from "../../../devices/links.ts";
import { listFolder } from "../../../linux/sysfs.ts";
import type { Device, DeviceKind, DeviceOf, UsbDevice } from "../../../model/device.ts";
import type { Attachment } from "../../backend.ts";
import type { Qmp } from "../../qmp/qmp.ts";
import { type Entry, pathOf } from "./entries.ts";

// The ids of `vmm args`, and those that the Python vhotplug gives.
const INHERITED_PCI = /^(vhp-pci-\d+|pci-[0-9a-f]{4,}-[0-9a-f]{2}-[0-9a-f]{2}\.\d)$/;
const INHERITED_EVDEV = /^(vhp-evdev-\d+|evdev-event\d+)$/;

const USB_FILTERS = ["hostbus", "hostaddr", "hostport", "hostdevice", "vendorid", "productid"] as const;
type UsbFilter = Record<(typeof USB_FILTERS)[number], unknown>;

export class ForeignEntries {
  private openFiles: string[] | undefined;

  /** `unclaimed` loses each device that an entry turns out to hold. */
  constructor(
    private readonly qmp: Qmp,
    private readonly pid: number,
    private readonly unclaimed: Map<string, Device>,
  ) {}

  async identify({ handle, driver }: Entry): Promise<Attachment | null> {
    if (driver === "usb-host") return this.usb(handle);
    if (driver.startsWith("vfio-pci")) return this.pci(handle);
    if (driver.startsWith("virtio-input-host")) return this.evdev(handle);
    return null;
  }

  /** Disks are asked for as a whole, since any of a dozen drivers may stand in front of one. */
  async disks(entries: readonly Entry[]): Promise<Attachment[]> {
    if (this.candidates("block").length === 0) return [];
    const drives = (await this.qmp.send("query-block")).return;
    if (!Array.isArray(drives)) return [];
    return (drives as { qdev?: string; inserted?: { file: string } }[]).flatMap(({ qdev, inserted }) => {
      const node = resolveNode(inserted?.file);
      const device = this.candidates("block").find((one) => one.node === node);
      const entry = entries.find(({ handle }) => `${pathOf(qdev ?? "")}/`.startsWith(`${pathOf(handle)}/`));
      // A disk on a controller that the machine came with, as with -hda, is no entry.
      const handle = entry?.handle ?? qdev;
      return device && handle ? [this.claim(handle, device, false)] : [];
    });
  }

  private async usb(handle: string): Promise<Attachment | null> {
    const [attached, ...values] = await this.read(handle, ["attached", ...USB_FILTERS]);
    const filter = Object.fromEntries(USB_FILTERS.map((name, index) => [name, values[index]])) as UsbFilter;
    const ours = handle === `usb${filter.hostbus}${filter.hostaddr}`;
    const matches = attached ? this.candidates("usb").filter((device) => matchesFilter(filter, device)) : [];
    const exact = Boolean(filter.hostaddr || filter.hostport || resolveNode(filter.hostdevice));
    const alone = matches.length === 1 && (exact || Boolean(filter.vendorid));
    const device = matches.find(({ node }) => this.hasOpen(node) ?? alone);
    if (device) return this.claim(handle, device, ours);
    return ours ? deadAttachment(handle, "usb") : null;
  }

  private async pci(handle: string): Promise<Attachment | null> {
    const [host, sysfsdev] = await this.read(handle, ["host", "sysfsdev"]);
    const address = basename(String(sysfsdev || host));
    const ours = INHERITED_PCI.test(handle);
    const device = this.candidates("pci").find((one) => one.address === address);
    if (device) return this.claim(handle, device, ours);
    return ours && !existsSync(`/sys/bus/pci/devices/${address}`) ? deadAttachment(handle, "pci") : null;
  }

  private async evdev(handle: string): Promise<Attachment | null> {
    const node = resolveNode((await this.read(handle, ["evdev"]))[0]);
    const ours = INHERITED_EVDEV.test(handle);
    if (node === null || this.hasOpen(node) === false) return ours ? deadAttachment(handle, "evdev") : null;
    const device = this.candidates("evdev").find((one) => one.node === node);
    return device ? this.claim(handle, device, ours) : null;
  }

  private read(handle: string, properties: readonly string[]): Promise<unknown[]> {
    return Promise.all(properties.map((name) => this.qmp.property(pathOf(handle), name)));
  }

  private candidates<K extends DeviceKind>(kind: K): DeviceOf<K>[] {
    return [...this.unclaimed.values()].filter((device): device is DeviceOf<K> => device.kind === kind);
  }

  private claim(handle: string, device: Device, ours: boolean): Attachment {
    this.unclaimed.delete(device.id);
    return { handle, kind: device.kind, deviceId: device.id, ours };
  }

  /** False when QEMU has only an unplugged device of that name open, and undefined when nothing can be told. */
  private hasOpen(node: string): boolean | undefined {
    this.openFiles ??= filesOpenIn(this.pid);
    if (this.openFiles.includes(node)) return true;
    return this.openFiles.includes(`${node} (deleted)`) ? false : undefined;
  }
}

function deadAttachment(handle: string, kind: DeviceKind): Attachment {
  return { handle, kind, deviceId: null, ours: true };
}

/** QEMU reads 0 and the empty text as "any". */
function matchesFilter(filter: UsbFilter, device: UsbDevice): boolean {
  const pairs = [
    [filter.hostbus, device.bus],
    [filter.hostaddr, device.devnum],
    [filter.hostport, device.ports.join(".")],
    [filter.vendorid, Number.parseInt(device.vendorId, 16)],
    [filter.productid, Number.parseInt(device.productId, 16)],
    [resolveNode(filter.hostdevice), device.node],
  ];
  return pairs.every(([wanted, actual]) => !wanted || wanted === actual);
}

/** Follows links such as /dev/input/by-path. Other paths are not touched, as they may be on a hung file system. */
function resolveNode(path: unknown): string | null {
  if (typeof path !== "string" || path === "") return null;
  try {
    return path.startsWith("/dev/") || isLink(path) ? realpathSync(path) : path;
  } catch {
    return null;
  }
}

function filesOpenIn(pid: number): string[] {
  return listFolder(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return [];
    }
  });
}
