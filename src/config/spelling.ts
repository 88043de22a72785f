// From values as people type them to the one form that the schema checks. What cannot be read is returned as it is.
import { USB_CLASSES } from "../model/usb-classes.ts";
import { simplified } from "./suggest.ts";

/** The parts of the published JSON Schema that guide reading. */
export interface Shape {
  /** The first is the normal form. */
  type: string[];
  properties?: Record<string, Shape>;
  items?: Shape;
  enum?: (string | null)[];
  examples?: string[];
  default?: unknown;
  minimum?: number;
  maximum?: number;
  "x-form"?: string;
  "x-expected"?: string;
}

export function readNumber(text: string): number | string {
  return /^(?:0x[\da-f]+|[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)$/i.test(text) ? Number(text) : text;
}

export function readFlag(text: string): boolean | string {
  if (/^(?:true|yes|on|1)$/i.test(text)) return true;
  return /^(?:false|no|off|0)$/i.test(text) ? false : text;
}

export function readId(text: string): string {
  return /^(?:0x)?([\da-f]{1,4})$/i.exec(text)?.[1]?.toLowerCase().padStart(4, "0") ?? text;
}

export function readAddress(text: string): string {
  return (/^[\da-f]{2}:[\da-f]{2}\.\d$/i.test(text) ? `0000:${text}` : text).toLowerCase();
}

/** Digits alone are decimal; `0e` and `ff`, as lsusb and sysfs print them, can only be hex. */
export function readCode(text: string): number | string {
  return /^(?:[a-f][\da-f]|\d[a-f])$/i.test(text) ? Number.parseInt(text, 16) : readNumber(text);
}

function readUsbClass(text: string): number | string {
  const name = simplified(text);
  return Object.entries(USB_CLASSES).find(([known]) => simplified(known) === name)?.[1] ?? readCode(text);
}

const READERS: Record<string, (text: string) => unknown> = {
  id: readId,
  address: readAddress,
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
