import { join } from "node:path";
import { listFolder } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";
import { driverOf } from "./rebinder.ts";
import { isVfioDriver } from "./vfio.ts";

/**
 * Why the card cannot leave its host driver, or null. The driver would take with it the devices that it has made of
 * the card, and those may be in other VMs.
 */
export function dependentsReason(card: PciDevice): string | null {
  const driver = driverOf(card);
  // It has left already, and its functions were made afterwards.
  if (driver !== null && (isVfioDriver(driver) || driver === "pciback")) return null;
  // Reading `sriov_numvfs` instead would wait for the card's lock.
  const functions = listFolder(card.sysPath).filter((name) => name.startsWith("virtfn")).length;
  if (functions > 0) {
    return `its ${counted(functions, "SR-IOV virtual function")} would vanish; set its sriov_numvfs to 0 first`;
  }
  const types = join(card.sysPath, "mdev_supported_types");
  const mediated = listFolder(types).flatMap((type) => listFolder(join(types, type, "devices"))).length;
  return mediated > 0 ? `its ${counted(mediated, "mediated device")} would vanish; see mdevctl list` : null;
}

function counted(count: number, noun: string): string {
  return count === 1 ? noun : `${count} ${noun}s`;
}
