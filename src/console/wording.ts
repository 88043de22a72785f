// How devices are presented, in the page, the terminal and notifications alike.
import type { DeviceStatus, WireUsbDevice } from "../api/protocol.ts";
import { printable } from "../common/text.ts";

const MAX_NAME = 80;

/** Text from a device, fit for one line and too short to push a warning out of sight. */
export function shortened(text: string, most: number = MAX_NAME): string {
  const characters = [...printable(text).replace(/\s+/g, " ").trim()];
  return characters.length > most ? `${characters.slice(0, most - 1).join("")}…` : characters.join("");
}

export function usbName({ vendor_name, product_name }: WireUsbDevice): string {
  return shortened(`${vendor_name ?? ""} ${product_name ?? ""}`) || "Unnamed device";
}

export function usbFacts({ vid, pid, sys_name, serial }: WireUsbDevice): string {
  return `${vid}:${pid} at ${sys_name}${serial ? `, serial ${shortened(serial, 32)}` : ""}`;
}

/** A bridge, button or disk that no rule is about. A machine has dozens, and they need no attention. */
export function isUnmanaged({ kind, state, allowed_vms }: DeviceStatus): boolean {
  return kind !== "usb" && state === "host" && allowed_vms.length === 0;
}
