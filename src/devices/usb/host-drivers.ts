// The host's drivers on a USB device's interfaces. The kernel does not bind them again when a program lets go.
import { promises } from "node:fs";
import { waitUntil } from "../../common/wait.ts";
import { openersOf } from "../../linux/open-files.ts";
import { readAttribute, readLinkName, withPinnedPath, writeAttribute } from "../../linux/sysfs.ts";
import type { UsbDevice } from "../../model/device.ts";
import { readDescriptors } from "./reader.ts";
import { activeInterfaces, isHostDriver } from "./topology.ts";

/** How long a hypervisor that has given a device up, or was killed, may take to close it. */
const CLOSE_TIMEOUT_MS = 2000;

/** For a device that has left a VM. A hypervisor that was killed, and crosvm always, leaves it without drivers. */
export function reclaimForHost(device: UsbDevice): Promise<void> {
  return withPinnedPath(device, async (sysPath) => {
    await waitUntil(() => activeInterfaces(sysPath).every(({ driver }) => driver !== "usbfs"), CLOSE_TIMEOUT_MS);
    if (activeInterfaces(sysPath).length > 0) return probeInterfaces(sysPath);
    // The guest may have left it unconfigured. Reading that waits for the device's lock, so not on the main thread.
    const isConfigured = (await promises.readFile(`${sysPath}/bConfigurationValue`, "utf8")).trim() !== "";
    if (isConfigured || readAttribute(sysPath, "authorized") !== "1") return;
    const [first] = readDescriptors(sysPath).configurations;
    if (first !== undefined) await writeAttribute(sysPath, "bConfigurationValue", String(first));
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
