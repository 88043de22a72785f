// From values as people type them to the one form that the schema checks. What cannot be read is returned as it is.
import { USB_CLASSES } from "../../model/usb-classes.ts";
import { simplified } from "../suggest.ts";
import type { Shape } from "./shape.ts";

export function readNumber(text: string): number | string {
  return /^(?:0x[\da-f]+|[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)$/i.test(text) ? Number(text) : text;
}

export function readFlag(text: string): boolean | string {
  if (/^(?:true|yes|on|1)$/i.test(text)) return true;
  return /^(?:false|no|off|0)$/i.test(text) ? false : text;
}

function readId(text: string): string {
  return /^(?:0x)?([\da-f]{1,4})$/i.exec(text)?.[1]?.toLowerCase().padStart(4, "0") ?? text;
}

function readAddress(text: string): string {
  return (/^[\da-f]{2}:[\da-f]{2}\.[\d*]$/i.test(text) ? `0000:${text}` : text).toLowerCase();
}

/** Also takes the names that udev, libvirt and sysfs have for a card. Without a function, it means all, as in lspci. */
export function readAddressOrSlot(text: string): string {
  const bare = text
    .replace(/^(?:pci[-_]|\/sys\/bus\/pci\/devices\/)|\/$/gi, "")
    .replace(/^(\w{4})_(\w\w)_(\w\w)_(\d)$/, "$1:$2:$3.$4");
  return readAddress(/^(?:[\da-f]{4,8}:)?[\da-f]{2}:[\da-f]{2}$/i.test(bare) ? `${bare}.*` : bare);
}

/** Digits alone are decimal; `0e` and `ff`, as lsusb and sysfs print them, can only be hex. */
function readCode(text: string): number | string {
  return /^(?:[a-f][\da-f]|\d[a-f])$/i.test(text) ? Number.parseInt(text, 16) : readNumber(text);
}

function readUsbClass(text: string): number | string {
  const name = simplified(text);
  return Object.entries(USB_CLASSES).find(([known]) => simplified(known) === name)?.[1] ?? readCode(text);
}

const READERS: Record<string, (text: string) => unknown> = {
  id: readId,
  address: readAddressOrSlot,
  code: readCode,
  "usb-class": readUsbClass,
  mode: (text) => text.replace(/^0o/i, "0"),
  trimmed: (text) => text,
  "lower-case": (text) => text.toLowerCase(),
  integer: readNumber,
  number: readNumber,
  boolean: readFlag,
};

export function readValue(text: string, shape: Shape): unknown {
  if (shape.enum) return text.trim().toLowerCase();
  const reader = READERS[shape["x-form"] ?? shape.type[0] ?? ""];
  return reader ? reader(text.trim()) : text;
}
