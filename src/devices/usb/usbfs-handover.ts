import { promises } from "node:fs";
import { Failure } from "../../common/failure.ts";
import { withPinnedPath, writeAttribute } from "../../linux/sysfs.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { Handover } from "../host.ts";
import { writeAuthorized } from "./guard.ts";
import { reclaimForHost } from "./host-drivers.ts";
import type { PortClaims } from "./port-claims.ts";
import { readDescriptors } from "./reader.ts";
import { activeInterfaces } from "./topology.ts";

/** For hypervisors that open the device's node. While `sealed`, no host driver binds between `take` and `release`. */
export function usbfsHandover(claims: PortClaims, sealed: () => boolean): Handover<UsbDevice> {
  return {
    sticky: false,
    async take(device, { live }) {
      if (sealed()) await claims.claim(device);
      if (live) return;
      await writeAuthorized(device, true);
      if (claims.has(device.id)) await withPinnedPath(device, configureWithoutDrivers);
    },
    async release(device) {
      if (!sealed() && !claims.has(device.id)) return reclaimForHost(device).catch(unlessGone);
      // In this order, or the hypervisor's last close could still bring a host driver.
      await writeAuthorized(device, false).catch(unlessGone);
      await claims.free(device.id);
    },
  };
}

function unlessGone(error: unknown): void {
  if (!(error instanceof Failure && error.code === "device_gone")) throw error;
}

/**
 * The kernel leaves a device on a claimed port unconfigured, and QEMU configures only those that offer a choice.
 * Configuring also sheds any driver from before the claim.
 */
async function configureWithoutDrivers(sysPath: string): Promise<void> {
  // Off the main thread, as it waits for the device's lock.
  const current = (await promises.readFile(`${sysPath}/bConfigurationValue`, "utf8")).trim();
  if (current && activeInterfaces(sysPath).every(({ driver }) => driver === null || driver === "usbfs")) return;
  const value = current || readDescriptors(sysPath).configurations[0];
  if (value !== undefined) await writeAttribute(sysPath, "bConfigurationValue", String(value));
}
