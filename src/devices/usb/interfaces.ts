import { listFolder, readLinkName } from "../../linux/sysfs.ts";

/** The interfaces of the active configuration, such as `1-2:1.0`, and their drivers. */
export function activeInterfaces(sysPath: string): { name: string; driver: string | null }[] {
  return listFolder(sysPath)
    .filter((name) => /^\d+-[\d.]+:\d+\.\d+$/.test(name))
    .map((name) => ({ name, driver: readLinkName(sysPath, `${name}/driver`) }));
}

/** `usbfs` stands for a program that has claimed the interface, and `usbback` for a Xen domain. */
export function isHostDriver(driver: string | null): boolean {
  return driver !== null && driver !== "usbfs" && driver !== "usbback";
}
