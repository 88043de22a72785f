import { basename, dirname } from "node:path";
import { Failure } from "../../common/failure.ts";
import { followLink, listFolder, readLinkName } from "../../linux/sysfs.ts";
import { SUPER_SPEED } from "../../model/device.ts";

/** True for a device such as 1-2.3; false for root hubs, interfaces and ports. */
export function isUsbDevicePath(sysPath: string): boolean {
  return /(?:^|\/)\d+-\d+(?:\.\d+)*$/.test(sysPath);
}

export function isRootHubPath(sysPath: string): boolean {
  return /\/usb\d+$/.test(sysPath);
}

/** The nearest USB device that this path lies below. */
export function usbAncestor(sysPath: string): string | null {
  // Names on the I2C bus look the same, so the path must lead through a root hub.
  return /^.*\/usb\d+(?:\/\d+-[\d.]+)+(?=\/)/.exec(sysPath)?.[0] ?? null;
}

export function portsOf(sysName: string): number[] {
  return sysName.replace(/^\d+-/, "").split(".").map(Number);
}

/** Such as `pci-0000:00:14.0/2.3`. A socket is named after its USB 2 half, whichever half the device uses. */
export function socketOf(sysPath: string, speed: number): string {
  const ports: number[] = [];
  for (let device = sysPath; ; device = dirname(device)) {
    const peer = speed >= SUPER_SPEED ? peerPort(device) : null;
    ports.unshift(Number(/\d+$/.exec(peer ?? device)?.[0]));
    const hub = dirname(device);
    if (!isRootHubPath(hub)) continue;
    // With Thunderbolt, the two halves are on different controllers.
    const controller = controllerName(peer === null ? hub : dirname(dirname(peer)));
    // A USB 3 port without a peer must not be taken for the USB 2 port of the same number.
    const suffix = speed >= SUPER_SPEED && peer === null ? "-usb3" : "";
    return `${controller}${suffix}/${ports.join(".")}`;
  }
}

function peerPort(sysPath: string): string | null {
  const port = followLink(sysPath, "port");
  if (port === null) throw new Failure("host_error", `${sysPath}/port does not exist`);
  return followLink(port, "peer");
}

function controllerName(rootHub: string): string {
  let controller = dirname(rootHub);
  // Names such as xhci-hcd.1.auto are numbered in the order of probing.
  while (controller.endsWith(".auto")) controller = dirname(controller);
  return `${readLinkName(controller, "subsystem") ?? "platform"}-${basename(controller)}`;
}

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
