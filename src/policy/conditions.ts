// What each field of a selector means.
import { hex } from "../common/text.ts";
import type { BlockDevice, EvdevDevice, PciDevice, UsbDevice } from "../model/device.ts";
import { hasOnlyClasses, USB_CLASSES } from "../model/usb-classes.ts";
import { fragmentsOf, type Pattern } from "./pattern.ts";
import type { Condition, FieldName, Fields } from "./selector.ts";

export const PATTERN_FIELDS = ["vendorName", "productName", "driverPath", "name", "pathTag"] as const;

export type PatternField = (typeof PATTERN_FIELDS)[number];

export interface MatchContext {
  patterns: Partial<Record<PatternField, Pattern>>;
  legacy: boolean;
  /** The selector stands in a list that refuses devices. */
  denies: boolean;
}

export type ConditionsOf<D> = (fields: Fields, context: MatchContext) => Condition<D>[];

/** Makes conditions for the fields that are present. */
class Conditions<D> {
  readonly list: Condition<D>[] = [];

  constructor(
    private readonly fields: Fields,
    private readonly context: MatchContext,
  ) {}

  add(condition: Condition<D>): this {
    if (condition.names.some((name) => this.fields[name] !== undefined)) this.list.push(condition);
    return this;
  }

  equal(name: FieldName, actual: (device: D) => unknown): this {
    const wanted = this.fields[name];
    if (wanted === undefined) return this;
    const lookup = { dimension: name, keys: [wanted], keysOf: (device: D) => [actual(device)] };
    return this.add({ names: [name], actual, holds: (device) => actual(device) === wanted, lookup });
  }

  place(name: "path" | "socket", actual: (device: D) => string | null): this {
    const wanted = this.fields[name];
    const keysOf = (device: D): unknown[] => withSubtrees(actual(device) ?? undefined);
    const lookup = { dimension: name, keys: [wanted], keysOf };
    return this.add({ names: [name], actual, holds: (device) => keysOf(device).includes(wanted), lookup });
  }

  pattern(name: PatternField, actual: (device: D) => string[]): this {
    const { patterns, denies } = this.context;
    const pattern = patterns[name];
    if (!pattern) return this;
    // A name that defeats a pattern must not get its device any further than one that does not.
    const holds = (device: D): boolean => actual(device).some((text) => pattern.test(text) ?? denies);
    const lookup = {
      dimension: name,
      keys: pattern.fragments,
      keysOf: (device: D) => actual(device).flatMap(fragmentsOf),
    };
    return this.add({ names: [name], actual, holds, lookup });
  }
}

export function describeInterfaces(device: UsbDevice): string {
  const triples = device.interfaces.map((entry) => [entry.class, entry.subclass, entry.protocol]);
  const text = triples.map((triple) => triple.map((code) => hex(code, 2)).join(":")).join(" ");
  return device.malformed ? `${text} (malformed descriptors)` : text;
}

/** Every way to select a place. For 1-2.4: itself, 1-* and 1-2.*. */
export function withSubtrees(place: string | undefined): (string | undefined)[] {
  const separators = [...(place?.matchAll(/[-./](?=[\d.*]+$)/g) ?? [])];
  return [place, ...separators.map(({ index }) => `${place?.slice(0, index + 1)}*`)];
}

function driverPathsOf(device: UsbDevice): string[] {
  const generic = device.interfaces.every(
    (entry) => entry.class === 0 || entry.class === USB_CLASSES["vendor-specific"],
  );
  return generic ? device.driverPaths : [];
}

const INTERFACE_PARTS = {
  interfaceClass: "class",
  interfaceSubclass: "subclass",
  interfaceProtocol: "protocol",
} as const;

/** Class, subclass and protocol must hold on one and the same interface. */
function interfaceCondition(fields: Fields): Condition<UsbDevice> {
  const names = (Object.keys(INTERFACE_PARTS) as (keyof typeof INTERFACE_PARTS)[]).filter((name) => name in fields);
  const wanted = names.map((name) => fields[name]).join();
  const keysOf = ({ interfaces }: UsbDevice): string[] =>
    interfaces.map((entry) => names.map((name) => entry[INTERFACE_PARTS[name]]).join());
  const lookup = { dimension: names.join(), keys: [wanted], keysOf };
  return { names, actual: describeInterfaces, holds: (device) => keysOf(device).includes(wanted), lookup };
}

export const usbConditions: ConditionsOf<UsbDevice> = (fields, context) => {
  const { onlyInterfaces = [], removable = [] } = fields;
  const names = (listed: string | null, own: string | null): string[] =>
    context.legacy || own === null ? [listed ?? ""] : [...new Set([listed ?? own, own])];
  return new Conditions<UsbDevice>(fields, context)
    .equal("vendorId", (device) => device.vendorId)
    .equal("productId", (device) => device.productId)
    .equal("serial", (device) => device.serial)
    .equal("bus", (device) => device.bus)
    .equal("port", (device) => device.ports[0])
    .place("path", (device) => device.sysName)
    .place("socket", (device) => device.socket)
    .equal("deviceClass", (device) => device.deviceClass)
    .equal("deviceSubclass", (device) => device.deviceSubclass)
    .equal("deviceProtocol", (device) => device.deviceProtocol)
    .add(interfaceCondition(fields))
    .add({
      names: ["onlyInterfaces"],
      actual: describeInterfaces,
      holds: (device) => hasOnlyClasses(device, onlyInterfaces),
    })
    .add({
      names: ["removable"],
      actual: (device) => device.removable,
      holds: (device) => removable.includes(device.removable),
    })
    .pattern("vendorName", (device) => names(device.vendorName, device.manufacturer))
    .pattern("productName", (device) => names(device.productName, device.product))
    .pattern("driverPath", driverPathsOf).list;
};

export const pciConditions: ConditionsOf<PciDevice> = (fields, context) =>
  new Conditions<PciDevice>(fields, context)
    .equal("address", (device) => device.address)
    .equal("vendorId", (device) => device.vendorId)
    .equal("deviceId", (device) => device.deviceId)
    .equal("deviceClass", (device) => device.deviceClass)
    .equal("deviceSubclass", (device) => device.deviceSubclass)
    .equal("deviceProgIf", (device) => device.deviceProgIf).list;

export const evdevConditions: ConditionsOf<EvdevDevice> = (fields, context) => {
  const { property = "", value } = fields;
  const actual = ({ properties }: EvdevDevice): string | undefined =>
    Object.hasOwn(properties, property) ? properties[property] : undefined;
  const holds = (device: EvdevDevice): boolean =>
    value === undefined ? actual(device) !== undefined : actual(device)?.toLowerCase() === value.toLowerCase();
  return new Conditions<EvdevDevice>(fields, context)
    .add({ names: ["property", "value"], actual, holds })
    .pattern("name", (device) => [device.name])
    .pattern("pathTag", (device) => [device.pathTag ?? ""]).list;
};

/** The fields that describe a disk's contents, not the USB device that it is in. */
export const VOLUME_FIELDS: readonly string[] = ["partition", "label", "uuid"];

export function namesVolume(fields: Fields): boolean {
  return VOLUME_FIELDS.some((name) => name in fields);
}

const WHOLE_DISK: Condition<BlockDevice> = {
  names: [],
  holds: (device) => device.partition === null,
  actual: (device) => `partition ${device.partition}`,
};

export const blockConditions: ConditionsOf<BlockDevice> = (fields, context) => {
  const ofParent = usbConditions(fields, context).map(
    ({ names, holds, actual, lookup }): Condition<BlockDevice> => ({
      names,
      holds: ({ usbParent }) => usbParent !== null && holds(usbParent),
      actual: ({ usbParent }) => usbParent && actual(usbParent),
      lookup: lookup && { ...lookup, keysOf: ({ usbParent }) => (usbParent ? lookup.keysOf(usbParent) : []) },
    }),
  );
  const own = new Conditions<BlockDevice>(fields, context)
    .equal("partition", (device) => device.partition ?? 0)
    .equal("label", (device) => device.fsLabel)
    .equal("uuid", (device) => device.fsUuid?.toLowerCase()).list;
  // To deny a stick is to deny its partitions too.
  return [...ofParent, ...own, ...(namesVolume(fields) || context.denies ? [] : [WHOLE_DISK])];
};
