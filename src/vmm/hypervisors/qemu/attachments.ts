// Which host device is behind each entry. Our own ids say so, unlike those from the VM's command line, from the Python
// vhotplug, or from anybody else.

import { existsSync, readlinkSync } from "node:fs";
import { basename } from "node:path";
import { orNull } from "../../../common/failure.ts";
import { listFolder } from "../../../linux/sysfs.ts";
import type { Device, DeviceKind, DeviceOf, UsbDevice } from "../../../model/device.ts";
import type { Attachment } from "../../backend.ts";
import { type Entry, pathOf } from "../../qmp/objects.ts";
import type { Qmp } from "../../qmp/qmp.ts";
import { nodeBehind } from "../../shared/host-paths.ts";
import { deviceIdIn } from "./entries.ts";
import { readInputObjects } from "./input-objects.ts";

const KIND_OF_DRIVER = new Map<string, DeviceKind>([
  ["usb-host", "usb"],
  ["vfio-pci", "pci"],
  ["virtio-input-host-pci", "evdev"],
  ["virtio-blk-pci", "block"],
]);

// The ids of `vmm args`, and those that the Python vhotplug gives.
const INHERITED_PCI = /^(vhp-pci-\d+|pci-[0-9a-f]{4,}-[0-9a-f]{2}-[0-9a-f]{2}\.\d)$/;
const INHERITED_EVDEV = /^(vhp-evdev-\d+|evdev-event\d+)$/;

const USB_FILTERS = ["hostbus", "hostaddr", "hostport", "hostdevice", "vendorid", "productid"] as const;
type UsbFilter = Record<(typeof USB_FILTERS)[number], unknown>;

/** For one `Backend.list`. */
export class AttachmentReader {
  private openFiles: (string | null)[] | undefined;
  /** Loses each device that an entry turns out to hold. */
  private readonly unmatched: Map<string, Device>;

  constructor(
    private readonly qmp: Qmp,
    private readonly pid: number,
    private readonly present: readonly Device[],
  ) {
    this.unmatched = new Map(present.map((device) => [device.id, device]));
  }

  async readAll(entries: readonly Entry[]): Promise<Attachment[]> {
    const own = await Promise.all(entries.map((entry) => this.own(entry)));
    const others = entries.filter((_, index) => own[index] === null);
    const objects = readInputObjects(this.qmp, this.present);
    const rest = await Promise.all([objects, ...others.map((entry) => this.foreign(entry)), this.disks(others)]);
    return [...own, ...rest.flat()].filter((attachment) => attachment !== null);
  }

  private async own({ handle, driver }: Entry): Promise<Attachment | null> {
    const kind = KIND_OF_DRIVER.get(driver);
    const id = deviceIdIn(handle);
    if (!kind || id === null) return null;
    // QEMU keeps the entry of a USB device that it has lost hold of, and sends no event.
    const live = this.unmatched.delete(id) && (kind !== "usb" || (await this.read(handle, ["attached"]))[0] === true);
    return { handle, kind, deviceId: live ? id : null, ours: true };
  }

  private async foreign({ handle, driver }: Entry): Promise<Attachment | null> {
    if (driver === "usb-host") return this.usb(handle);
    if (driver.startsWith("vfio-pci")) return this.pci(handle);
    if (driver.startsWith("virtio-input-host")) return this.evdev(handle);
    return null;
  }

  /** Disks are asked for as a whole, since any of a dozen drivers may stand in front of one. */
  private async disks(entries: readonly Entry[]): Promise<Attachment[]> {
    if (this.candidates("block").length === 0) return [];
    const drives = (await this.qmp.send("query-block")).return;
    if (!Array.isArray(drives)) return [];
    return (drives as { qdev?: string; inserted?: { file: string } }[]).flatMap(({ qdev, inserted }) => {
      const node = resolveNode(inserted?.file);
      const device = this.candidates("block").find((one) => one.node === node);
      const entry = entries.find(({ handle }) => `${pathOf(qdev ?? "")}/`.startsWith(`${pathOf(handle)}/`));
      // A disk on a controller that the machine came with, as with -hda, is no entry.
      const handle = entry?.handle ?? qdev;
      return device && handle ? [this.match(handle, device, false)] : [];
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
    if (device) return this.match(handle, device, ours);
    return ours ? deadAttachment(handle, "usb") : null;
  }

  private async pci(handle: string): Promise<Attachment | null> {
    const [host, sysfsdev] = await this.read(handle, ["host", "sysfsdev"]);
    const address = basename(String(sysfsdev || host));
    const ours = INHERITED_PCI.test(handle);
    const device = this.candidates("pci").find((one) => one.address === address);
    if (device) return this.match(handle, device, ours);
    return ours && !existsSync(`/sys/bus/pci/devices/${address}`) ? deadAttachment(handle, "pci") : null;
  }

  private async evdev(handle: string): Promise<Attachment | null> {
    const node = resolveNode((await this.read(handle, ["evdev"]))[0]);
    const ours = INHERITED_EVDEV.test(handle);
    if (node === null || this.hasOpen(node) === false) return ours ? deadAttachment(handle, "evdev") : null;
    const device = this.candidates("evdev").find((one) => one.node === node);
    return device ? this.match(handle, device, ours) : null;
  }

  private read(handle: string, properties: readonly string[]): Promise<unknown[]> {
    return Promise.all(properties.map((name) => this.qmp.property(pathOf(handle), name)));
  }

  private candidates<K extends DeviceKind>(kind: K): DeviceOf<K>[] {
    return [...this.unmatched.values()].filter((device): device is DeviceOf<K> => device.kind === kind);
  }

  private match(handle: string, device: Device, ours: boolean): Attachment {
    this.unmatched.delete(device.id);
    return { handle, kind: device.kind, deviceId: device.id, ours };
  }

  /** False when QEMU has only an unplugged device of that name open, and undefined when nothing can be told. */
  private hasOpen(node: string): boolean | undefined {
    const folder = `/proc/${this.pid}/fd`;
    this.openFiles ??= listFolder(folder).map((fd) => orNull(() => readlinkSync(`${folder}/${fd}`)));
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

/** Null for no path, and for a link that leads nowhere. */
function resolveNode(path: unknown): string | null {
  return typeof path === "string" && path !== "" ? nodeBehind(path) : null;
}
