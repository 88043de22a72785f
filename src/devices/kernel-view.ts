// What the kernel shows of who has a device, whatever a hypervisor or the daemon's own records say.
import { dirname } from "node:path";
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { watchClose } from "../linux/inotify.ts";
import { type Opener, openersOf, seesEveryProcess } from "../linux/open-files.ts";
import type { Watch } from "../linux/poll.ts";
import { readLinkName } from "../linux/sysfs.ts";
import type { UdevRecord } from "../linux/udev.ts";
import type { Device } from "../model/device.ts";
import type { KernelView } from "./host.ts";
import { isVfioDriver } from "./pci/rebinder.ts";
import { activeInterfaces, isHostDriver } from "./usb/topology.ts";

/** With these drivers the kernel itself serves a device to a VM, so no process has it open. */
const BACK_END_DRIVERS = ["usbip-host", "usbback", "pciback"];

export function inspectDevice(device: Device): KernelView {
  const drivers = driversOf(device);
  const hostDriver = drivers.find((driver) => isHostDriver(driver) && !isForVms(driver)) ?? null;
  return {
    hostDriver,
    claimed: drivers.includes("usbfs"),
    openers(pids?: readonly number[]): Opener[] | null {
      if (drivers.some((driver) => BACK_END_DRIVERS.includes(driver))) return null;
      const node = nodeOf(device);
      const found = openersOf([node], pids).get(node) ?? [];
      return found.length > 0 || pids || seesEveryProcess() ? found : null;
    },
  };
}

/** Tells when a device may have left its VM. QEMU announces that only to a client that stays connected. */
export class UseWatches {
  private readonly watches = new Set<{ device: Device; changed(): void }>();

  constructor(private readonly log: Log) {}

  add(device: Device, changed: () => void): () => void {
    const watch = { device, changed };
    let closes: Watch | undefined;
    this.watches.add(watch);
    try {
      closes = watchClose(nodeOf(device), changed);
    } catch (error) {
      this.log.debug(`Cannot watch the node of ${device.label}: ${messageOf(error)}`);
    }
    return () => {
      this.watches.delete(watch);
      closes?.close();
    };
  }

  handle({ sysPath, properties }: UdevRecord): void {
    if (properties.ACTION !== "bind" && properties.ACTION !== "unbind") return;
    for (const { device, changed } of this.watches) {
      // The events of a USB device's first drivers often arrive when a VM has it already.
      const hasDriver = (): boolean => inspectDevice(device).hostDriver !== null;
      if (device.kind === "usb" ? dirname(sysPath) === device.sysPath && hasDriver() : sysPath === device.sysPath) {
        changed();
      }
    }
  }

  eventsWereLost(): void {
    for (const { changed } of this.watches) changed();
  }
}

/** Disks and input devices keep their host drivers while a VM has them, so theirs say nothing. */
function driversOf({ kind, sysPath }: Device): string[] {
  if (kind !== "usb" && kind !== "pci") return [];
  const driver = readLinkName(sysPath, "driver");
  if (kind === "usb" && driver !== "usbip-host") return activeInterfaces(sysPath).flatMap((each) => each.driver ?? []);
  return driver === null ? [] : [driver];
}

function isForVms(driver: string): boolean {
  return BACK_END_DRIVERS.includes(driver) || isVfioDriver(driver);
}

function nodeOf(device: Device): string {
  return device.kind === "pci" ? `/dev/vfio/${device.iommuGroup}` : device.node;
}
