import { Failure } from "../../common/failure.ts";
import { isPresent, withPinnedPath } from "../../linux/sysfs.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { Journal } from "../../state/journal.ts";
import type { Handover, HandoverContext } from "../host.ts";
import { AuthorizationDefaults } from "./defaults.ts";
import { writeAuthorized } from "./guard.ts";
import * as driver from "./usbip-driver.ts";
import { endExport } from "./usbip-stub.ts";

/**
 * Moves a device to usbip-host. That driver claims the port, so a device that is authorized only while it is bound
 * never meets an interface driver of the host's.
 */
export class UsbipHandover implements Handover<UsbDevice> {
  readonly sticky = false;
  /** The sysfs path of each device that was touched, by id. */
  private readonly taken: Journal<string>;
  private readonly defaults: AuthorizationDefaults;
  /** By id, for the devices that were seen to be bound. */
  private readonly pins = new Map<string, driver.Pin>();

  constructor(private readonly context: HandoverContext) {
    this.taken = context.openJournal("usbip-host");
    this.defaults = new AuthorizationDefaults(context.openJournal);
  }

  async take(device: UsbDevice, { live }: { live: boolean }): Promise<void> {
    const { id, sysPath, label } = device;
    if (live && !driver.isBound(sysPath)) return;
    if (sysPath.includes("/vhci_hcd.")) {
      throw new Failure("unsupported", `${label} came by USB/IP itself, and cannot be exported again`);
    }
    await driver.loadDriver(this.context.general().modprobe);
    driver.requireRoom(sysPath);
    this.taken.set(id, sysPath);
    await this.bind(device);
    if (!live) await writeAuthorized(device, true);
  }

  async release(device: UsbDevice): Promise<void> {
    if (this.taken.get(device.id) === undefined) return;
    await this.giveBack(device).catch((error: unknown) => {
      if (isPresent(device)) throw error;
    });
    try {
      if (!isPresent(device)) await this.clearPort(device);
    } finally {
      this.pins.get(device.id)?.close();
      this.pins.delete(device.id);
      this.taken.delete(device.id);
    }
  }

  private async bind(device: UsbDevice): Promise<void> {
    const { pins } = this;
    const { id, sysPath } = device;
    const pin = pins.get(id) ?? (await withPinnedPath(device, () => driver.pin(sysPath)));
    try {
      if (!driver.isBound(sysPath)) {
        if (!driver.isDriverless(sysPath)) await withPinnedPath(device, () => driver.unbind(sysPath));
        await withPinnedPath(device, () => driver.bind(sysPath));
      }
      // The kernel goes by the port's name, so it could have bound a successor.
      await withPinnedPath(device, async () => pins.set(id, pin));
    } finally {
      if (!pins.has(id)) pin.close();
    }
  }

  private async giveBack(device: UsbDevice): Promise<void> {
    const { sysPath } = device;
    if (!isPresent(device)) return;
    await endExport(device);
    // While the port is still claimed, or the host's drivers would bind in between.
    if (this.defaults.isRecorded()) await writeAuthorized(device, false);
    // After an interrupted `take`, its table entry can be removed safely only if it is bound first.
    if (driver.isBound(sysPath) || (driver.isDriverless(sysPath) && driver.isListed(sysPath))) {
      await this.bind(device).catch((error: unknown) => {
        if (driver.isBound(sysPath)) throw error;
      });
    }
    if (driver.isBound(sysPath)) await withPinnedPath(device, () => driver.unbind(sysPath));
    if (this.pins.has(device.id) && isPresent(device)) await driver.unlist(sysPath);
    if (driver.isDriverless(sysPath)) await withPinnedPath(device, () => driver.offerToHost(sysPath));
  }

  /** The table keeps the port of an unplugged device. */
  private async clearPort({ id, sysPath, sysName }: UsbDevice): Promise<void> {
    const isTakenAgain = this.taken.entries().some(([other, path]) => other !== id && path === sysPath);
    if (isTakenAgain || !driver.isListed(sysPath)) return;
    if (driver.isBound(sysPath)) return this.freeSuccessor(sysPath);
    if (this.pins.has(id)) return driver.unlist(sysPath);
    this.context.log.debug(`Port ${sysName} stays in usbip-host's table until it is exported from again`);
  }

  /** The table catches a new device only if the generic driver passes over it, as it does for an iPhone. */
  private async freeSuccessor(sysPath: string): Promise<void> {
    const pin = await driver.pin(sysPath);
    try {
      await driver.unbind(sysPath);
      await driver.unlist(sysPath);
    } finally {
      pin.close();
    }
  }
}
