import type { DeviceStatus, UsbDetails } from "../api/protocol/messages.ts";
import { printable } from "../common/text.ts";
import { shortened } from "./wording.ts";

/** The rule that does what a permanent loan does, as YAML. JSON strings keep the device's text from breaking out. */
export function ruleText({ name }: Pick<DeviceStatus, "name">, usb: UsbDetails, vm: string): string {
  const quoted = (text: string): string => printable(JSON.stringify(text));
  const place = usb.socket === null ? `path: ${quoted(usb.sys_name)}` : `socket: ${quoted(usb.socket)}`;
  return [
    "usbPassthrough:",
    `  - description: ${quoted(shortened(name))}`,
    `    targetVm: ${quoted(vm)}`,
    "    allow:",
    `      - vendorId: ${quoted(usb.vid)}`,
    `        productId: ${quoted(usb.pid)}`,
    `        ${usb.serial === null ? place : `serial: ${quoted(usb.serial)}`}`,
  ].join("\n");
}
