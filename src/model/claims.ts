import type { Device } from "./device.ts";

/** The devices that a hypervisor's own settings give to its VMs: for each of their names, a phrase that says so. */
export type Claims = ReadonlyMap<string, string>;

/** A USB device goes by its ids, its port and its node, and a card by its address with or without the function. */
export function namesOf(device: Device): string[] {
  if (device.kind === "usb") return [`${device.vendorId}:${device.productId}`, device.sysName, device.node];
  if (device.kind === "pci") return [device.address, device.address.slice(0, -2)];
  return device.kind === "block" && device.usbParent ? namesOf(device.usbParent) : [];
}

export function claimOn(claims: Claims | undefined, device: Device): string | null {
  return (claims?.size && namesOf(device).flatMap((name) => claims.get(name) ?? [])[0]) || null;
}
