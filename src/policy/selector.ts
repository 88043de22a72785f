import type { BlockFields, EvdevFields, PciFields, UsbFields } from "../config/schema.ts";
import type { Device } from "../devices/device.ts";

/** The fields of a selector of any kind. */
export type Fields = UsbFields & PciFields & EvdevFields & BlockFields;

export type FieldName = keyof Fields;

/** One test of a device, which may take several fields. */
export interface Condition<D> {
  names: readonly FieldName[];
  holds(device: D): boolean;
  /** What the device has instead, for explanations. */
  actual(device: D): unknown;
}

/** Fields that must all match. */
export interface Clause<D> {
  fields: Fields;
  conditions: Condition<D>[];
}

export interface Selector<D> {
  /** Such as `usbPassthrough[2].allow[0]`. */
  name: string;
  /** Any one will do. Strict matching gives one at most, legacy matching one for each group of fields. */
  clauses: Clause<D>[];
}

export interface Hit<D> {
  selector: Selector<D>;
  /** Its place in the list. */
  order: number;
}

export function satisfies<D>(clause: Clause<D>, device: D): boolean {
  for (const condition of clause.conditions) if (!condition.holds(device)) return false;
  return true;
}

export function describeFields(fields: Fields, names: readonly string[] = Object.keys(fields)): string {
  const present = Object.entries(fields).filter(([name]) => names.includes(name));
  return present.map(([name, value]) => `${name} ${JSON.stringify(value)}`).join(" and ");
}

/** Why a device fails a clause, such as `wants vendorId "046d", but the device has "1050"`. */
export function describeMiss<D>(clause: Clause<D>, device: D): string {
  const misses = clause.conditions.filter((condition) => !condition.holds(device));
  const wanted = misses.map(({ names }) => describeFields(clause.fields, names) || "a whole disk");
  const found = misses.map(
    ({ actual }) =>
      [actual(device) ?? []]
        .flat()
        .map((value) => JSON.stringify(value))
        .join(" or ") || "none",
  );
  return `wants ${wanted.join(" and ")}, but the device has ${found.join(" and ")}`;
}

/** The most telling exact value that a clause asks for. Only devices with that key need to be tried against it. */
function keyOfClause({ serial, address, vendorId, productId, deviceId }: Fields): string {
  return serial ?? address ?? (vendorId ? vendorId + (productId ?? deviceId ?? "") : "");
}

function keysOfDevice(device: Device): string[] {
  switch (device.kind) {
    case "usb":
      return ["", device.vendorId, device.vendorId + device.productId, ...(device.serial ? [device.serial] : [])];
    case "pci":
      return ["", device.vendorId, device.vendorId + device.deviceId, device.address];
    case "block":
      return device.usbParent ? keysOfDevice(device.usbParent) : [""];
    case "evdev":
      return [""];
  }
}

/** Selectors in order, indexed so that long lists of ids cost no more than short ones. */
export class SelectorList<D extends Device> {
  private readonly buckets = new Map<string, (Hit<D> & { clause: Clause<D> })[]>();

  constructor(readonly selectors: readonly Selector<D>[]) {
    for (const [order, selector] of selectors.entries()) {
      for (const clause of selector.clauses) {
        const key = keyOfClause(clause.fields);
        const bucket = this.buckets.get(key) ?? [];
        bucket.push({ selector, order, clause });
        this.buckets.set(key, bucket);
      }
    }
  }

  /** The first selector that matches and that `accept` agrees to. */
  first(device: D, accept: (hit: Hit<D>) => boolean = () => true): Hit<D> | undefined {
    let best: Hit<D> | undefined;
    for (const key of keysOfDevice(device)) {
      for (const entry of this.buckets.get(key) ?? []) {
        if (best && entry.order >= best.order) break;
        if (satisfies(entry.clause, device) && accept(entry)) best = entry;
      }
    }
    return best;
  }
}
