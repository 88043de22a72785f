import { messageOf, orNull } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { isPresent } from "../linux/sysfs.ts";
import { kernelRecord, Udev, type UdevRecord } from "../linux/udev.ts";
import type { Device } from "../model/device.ts";
import type { Naming } from "../model/verdict.ts";
import { type Journal, journalsIn, type OpenJournal } from "../state/journal.ts";
import { diskHandover, unlockDisk } from "./block/disk-lock.ts";
import { DiskProtection } from "./block/protection.ts";
import { blockReader } from "./block/reader.ts";
import { releaseKeys } from "./evdev/keys.ts";
import { evdevReader } from "./evdev/reader.ts";
import type { Handover, HandoverContext, HandoverName, Host, HostListener, ProtectionOptions } from "./host.ts";
import { HostEvents } from "./host-events.ts";
import { Inventory } from "./inventory.ts";
import { inspectDevice, UseWatches } from "./kernel-view.ts";
import { removeLinksOf } from "./links.ts";
import { dependentsReason } from "./pci/card-users.ts";
import { pcibackHandover } from "./pci/pciback.ts";
import { pciReader } from "./pci/reader.ts";
import { vfioHandover } from "./pci/vfio.ts";
import type { DeviceReader, HostConfig, ReadContext } from "./reader.ts";
import { AuthorizationDefaults } from "./usb/defaults.ts";
import { KernelUsbGuard } from "./usb/guard.ts";
import { PortClaims } from "./usb/port-claims.ts";
import { usbReader } from "./usb/reader.ts";
import { resetUsb } from "./usb/reset.ts";
import { isRootHubPath } from "./usb/topology.ts";
import { bindHostDrivers, unbindHostDrivers, usbfsHandover } from "./usb/usbfs-handover.ts";
import { UsbipHandover } from "./usb/usbip-host.ts";

const LENT_DISKS = "lent-disks";
const READERS: readonly DeviceReader[] = [usbReader, pciReader, evdevReader, blockReader];
/** Not devices that rules match, but they change who uses one. */
const OTHER_EVENTS = [{ subsystem: "mdev" }, { subsystem: "usb", devtype: "usb_interface", properties: [] }];

/** One look at this machine that changes nothing, and needs neither root nor udev. */
export async function inspectHost(
  config: HostConfig | null,
  log: Log,
): Promise<{ devices: Device[]; protection(device: Device, naming?: Naming): string | null }> {
  const udev = orNull(() => new Udev(READERS));
  if (udev === null) log.warn("libudev is not installed, so names and file system labels may be missing");
  const context: ReadContext = { config, log, lookUp: (sysPath) => udev?.lookUp(sysPath) ?? kernelRecord(sysPath) };
  const inventory = new Inventory({ sysRoot: "/sys", readers: READERS, context, maxRetries: 0 });
  await inventory.scan();
  // A disk that the daemon has lent is open in a hypervisor, which is no use by the host. Only root may read that.
  const lent = config && journalsIn(config.general.runtimeDir, { ...log, warn() {} })<string>(LENT_DISKS);
  const lentPaths = lent?.entries().map(([, sysPath]) => sysPath) ?? [];
  const disks = new DiskProtection({ lent: () => lentPaths, lookUp: context.lookUp, retry() {} });
  return {
    devices: inventory.devices(),
    protection: (device, naming) => protectionOf(device, disks, { probe: false, naming }),
  };
}

function protectionOf(device: Device, disks: DiskProtection, options?: ProtectionOptions): string | null {
  return (device.kind === "pci" ? dependentsReason(device) : null) ?? disks.reasonFor(device, options);
}

export class LinuxHost implements Host {
  readonly handovers: Record<HandoverName, Handover>;
  readonly usbGuard: KernelUsbGuard;
  readonly resetUsb: Host["resetUsb"] = resetUsb;
  readonly releaseKeys: Host["releaseKeys"] = releaseKeys;
  readonly isPresent: Host["isPresent"] = isPresent;
  readonly inspect: Host["inspect"] = inspectDevice;
  readonly bindUsbDrivers: Host["bindUsbDrivers"] = bindHostDrivers;
  readonly unbindUsbDrivers: Host["unbindUsbDrivers"] = unbindHostDrivers;
  private readonly context: ReadContext & { config: HostConfig };
  private readonly inventory: Inventory;
  private readonly claims: PortClaims;
  private readonly useWatches: UseWatches;
  /** The sysfs paths of the block devices that VMs have, by id. */
  private readonly lent: Journal<string>;
  private readonly disks = new DiskProtection({
    lent: () => this.lent.entries().map(([, sysPath]) => sysPath),
    lookUp: (sysPath) => this.context.lookUp(sysPath),
    guardsUsb: () => this.context.config.usbAuthorization.enable,
    retry: (id) => {
      for (const device of this.inventory.devices()) if (device.id === id) this.listener?.present(device);
    },
  });
  private events?: HostEvents;
  private listener?: HostListener;
  private suspectsLoss = false;
  private usageEventSeen = false;

  constructor(config: HostConfig, log: Log, openJournal: OpenJournal) {
    this.context = { config, log, lookUp: (sysPath) => this.events?.lookUp(sysPath) ?? null };
    this.claims = new PortClaims(log);
    this.useWatches = new UseWatches(log);
    this.lent = openJournal(LENT_DISKS);
    this.inventory = new Inventory({
      sysRoot: "/sys",
      readers: READERS,
      context: this.context,
      listener: { present: (device) => this.listener?.present(device), gone: (id) => this.forget(id) },
    });
    this.usbGuard = new KernelUsbGuard(new AuthorizationDefaults(openJournal), this.claims, log);
    const shared: HandoverContext = { general: () => this.context.config.general, log, openJournal };
    this.handovers = {
      usbfs: usbfsHandover(this.claims, () => this.context.config.usbAuthorization.enable),
      usbip: new UsbipHandover(shared),
      vfio: vfioHandover(shared),
      pciback: pcibackHandover(shared),
      plain: diskHandover(this.lent),
      descriptor: diskHandover(this.lent, { byDescriptor: true }),
    };
  }

  async start(listener: HostListener): Promise<Device[]> {
    this.events = new HostEvents([...READERS, ...OTHER_EVENTS], this.context.log);
    this.usbGuard.controllersChanged();
    await this.inventory.scan();
    const devices = this.inventory.devices();
    const isGone = (id: string): boolean => !devices.some((device) => device.id === id);
    for (const [id] of this.lent.entries().filter(([id]) => isGone(id))) {
      this.lent.delete(id);
      unlockDisk(id).catch((error: unknown) => this.context.log.warn(messageOf(error)));
    }
    for (const id of this.claims.deviceIds()) if (isGone(id)) void this.claims.free(id);
    removeLinksOf(isGone);
    this.listener = listener;
    this.events.deliverTo({
      event: (record) => this.handle(record),
      drained: (lost) => this.afterEvents(lost),
      mountsChanged: () => listener.usageChanged(),
      woke: () => listener.woke(),
    });
    return devices;
  }

  configure(config: HostConfig): Promise<void> {
    this.context.config = config;
    return this.inventory.scan({ reread: true });
  }

  protection(device: Device, options?: ProtectionOptions): string | null {
    return protectionOf(device, this.disks, options);
  }

  watchUse(device: Device, changed: () => void): () => void {
    return this.useWatches.add(device, changed);
  }

  close(): void {
    this.listener = undefined;
    this.events?.close();
    this.inventory.close();
    this.claims.close();
    this.disks.close();
  }

  private handle(event: UdevRecord): void {
    if (mayChangeProtections(event)) this.usageEventSeen = true;
    else if (isRootHubPath(event.sysPath)) this.usbGuard.controllersChanged();
    if (!this.inventory.handle(event)) this.suspectsLoss = true;
    this.useWatches.handle(event);
  }

  private afterEvents(lost: boolean): void {
    if (lost) this.context.log.warn("Some udev events were lost; looking at every device again");
    const rescan = lost || this.suspectsLoss;
    const usageChanged = rescan || this.usageEventSeen;
    this.suspectsLoss = this.usageEventSeen = false;
    if (rescan) {
      this.usbGuard.controllersChanged();
      this.useWatches.eventsWereLost();
      void this.inventory.scan();
    }
    if (usageChanged) this.listener?.usageChanged();
  }

  private forget(id: string): void {
    // Now, as the broker's release may be waiting for a stuck VM when the next device arrives in that port.
    if (this.claims.has(id)) void this.claims.free(id);
    removeLinksOf((other) => other === id);
    this.listener?.gone(id);
  }
}

/** A card that comes or goes may be a virtual function, or a mediated device, of another. */
function mayChangeProtections({ subsystem, properties: { ACTION } }: UdevRecord): boolean {
  return subsystem === "block" || (["pci", "mdev"].includes(subsystem) && (ACTION === "add" || ACTION === "remove"));
}
