import type { Device } from "./device.ts";

/** The devices that a hypervisor's own settings give to its VMs: for each of their names, a phrase that says so. */
export type Assignments = ReadonlyMap<string, string>;

/** For a serial number, or a text that ends with one. udev writes a space as "_". Unrelated devices share short ones. */
export function serialNames(text: string): string[] {
  const word = text.split(/[\s_]/).findLast(Boolean) ?? "";
  return word.length >= 6 ? [`serial ${word}`] : [];
}

/** A USB device goes by its ids, port, node and serial number, and a card by its address with or without the function. */
export function namesOf(device: Device): string[] {
  if (device.kind === "usb") {
    return [`${device.vendorId}:${device.productId}`, device.sysName, device.node, ...serialNames(device.serial ?? "")];
  }
  if (device.kind === "pci") return [device.address, device.address.slice(0, -2)];
  return device.kind === "block" && device.usbParent ? namesOf(device.usbParent) : [];
}

export function assignmentOf(assignments: Assignments | undefined, device: Device): string | null {
  return (assignments?.size && namesOf(device).flatMap((name) => assignments.get(name) ?? [])[0]) || null;
}
