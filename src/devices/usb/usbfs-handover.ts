// Moves a USB device between the host's drivers and a program. The kernel binds no driver again when a program lets go.
import { promises } from "node:fs";
import { Failure } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import { openersOf } from "../../linux/open-files.ts";
import { readAttribute, readLinkName, withPinnedPath, writeAttribute } from "../../linux/sysfs.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { Handover } from "../host.ts";
import { writeAuthorized } from "./guard.ts";
import type { PortClaims } from "./port-claims.ts";
import { readDescriptors } from "./reader.ts";
import { activeInterfaces, isHostDriver } from "./topology.ts";

/** How long a hypervisor that has given a device up, or was killed, may take to close it. */
const CLOSE_TIMEOUT_MS = 2000;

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
  const current = await configurationOf(sysPath);
  if (current && activeInterfaces(sysPath).every(({ driver }) => driver === null || driver === "usbfs")) return;
  await configure(sysPath, current || readDescriptors(sysPath).configurations[0]);
}

/** Empty when it is unconfigured. Off the main thread, as it waits for the device's lock. */
async function configurationOf(sysPath: string): Promise<string> {
  return (await promises.readFile(`${sysPath}/bConfigurationValue`, "utf8")).trim();
}

async function configure(sysPath: string, value: string | number | undefined): Promise<void> {
  if (value !== undefined) await writeAttribute(sysPath, "bConfigurationValue", String(value));
}

/** For a device that has left a VM. A hypervisor that was killed, and crosvm always, leaves it without drivers. */
function reclaimForHost(device: UsbDevice): Promise<void> {
  return withPinnedPath(device, async (sysPath) => {
    await waitUntil(() => activeInterfaces(sysPath).every(({ driver }) => driver !== "usbfs"), CLOSE_TIMEOUT_MS);
    if (activeInterfaces(sysPath).length > 0) return probeInterfaces(sysPath);
    // The guest may have left it unconfigured.
    if ((await configurationOf(sysPath)) || readAttribute(sysPath, "authorized") !== "1") return;
    await configure(sysPath, readDescriptors(sysPath).configurations[0]);
  });
}

/** Offers the host every interface that has no driver, unless a program has the device open. */
export function bindHostDrivers(device: UsbDevice): Promise<void> {
  return withPinnedPath(device, async (sysPath) => {
    const lacksDriver = activeInterfaces(sysPath).some(({ driver }) => driver === null);
    if (lacksDriver && openersOf([device.node]).size === 0) await probeInterfaces(sysPath);
  });
}

export function unbindHostDrivers(device: UsbDevice): Promise<void> {
  return withPinnedPath(device, async (sysPath) => {
    for (const { name } of activeInterfaces(sysPath)) {
      // Read afresh, since a driver may let go of several interfaces at once.
      const isBound = (): boolean => isHostDriver(driverOf(sysPath, name));
      if (!isBound()) continue;
      await writeAttribute(sysPath, `${name}/driver/unbind`, name).catch((error: unknown) => {
        if (isBound()) throw error;
      });
    }
  });
}

async function probeInterfaces(sysPath: string): Promise<void> {
  for (const { name } of activeInterfaces(sysPath)) {
    if (driverOf(sysPath, name) === null) await writeAttribute("/sys/bus/usb", "drivers_probe", name);
  }
}

function driverOf(sysPath: string, name: string): string | null {
  return readLinkName(sysPath, `${name}/driver`);
}
