// What each field of a selector means.
import { hex } from "../common/text.ts";
import type { BlockDevice, EvdevDevice, PciDevice, UsbDevice, UsbInterface } from "../devices/device.ts";
import type { Condition, FieldName, Fields } from "./selector.ts";
import { hasOnlyClasses, USB_CLASSES } from "./usb-classes.ts";

export const PATTERN_FIELDS = ["vendorName", "productName", "driverPath", "name", "pathTag"] as const;

export type PatternField = (typeof PATTERN_FIELDS)[number];

export interface MatchContext {
  patterns: Partial<Record<PatternField, (text: string) => boolean>>;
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

  add(names: FieldName[], actual: (device: D) => unknown, holds: (device: D) => boolean): this {
    if (names.some((name) => this.fields[name] !== undefined)) this.list.push({ names, actual, holds });
    return this;
  }

  equal(name: FieldName, actual: (device: D) => unknown): this {
    const wanted = this.fields[name];
    return this.add([name], actual, (device) => actual(device) === wanted);
  }

  pattern(name: PatternField, texts: (device: D) => string[]): this {
    const matches = this.context.patterns[name];
    return matches ? this.add([name], texts, (device) => texts(device).some(matches)) : this;
  }
}

export function describeInterfaces(device: UsbDevice): string {
  const triples = device.interfaces.map((entry) => [entry.class, entry.subclass, entry.protocol]);
  const text = triples.map((triple) => triple.map((code) => hex(code, 2)).join(":")).join(" ");
  return device.malformed ? `${text} (malformed descriptors)` : text;
}

/** `1-2.4` is that device alone; `1-2.*` is all behind 1-2, and `1-*` all on bus 1. */
function isAt(place: string | null, wanted = ""): boolean {
  return wanted.endsWith("*") ? (place?.startsWith(wanted.slice(0, -1)) ?? false) : place === wanted;
}

function driverPathsOf(device: UsbDevice): string[] {
  const generic = device.interfaces.every(
    (entry) => entry.class === 0 || entry.class === USB_CLASSES["vendor-specific"],
  );
  return generic ? device.driverPaths : [];
}

export const usbConditions: ConditionsOf<UsbDevice> = (fields, context) => {
  const { interfaceClass, interfaceSubclass, interfaceProtocol, onlyInterfaces = [], removable = [] } = fields;
  const isWanted = (entry: UsbInterface): boolean =>
    entry.class === (interfaceClass ?? entry.class) &&
    entry.subclass === (interfaceSubclass ?? entry.subclass) &&
    entry.protocol === (interfaceProtocol ?? entry.protocol);
  const names = (listed: string | null, own: string | null): string[] =>
    context.legacy || own === null || own === listed ? [listed ?? ""] : listed === null ? [own] : [listed, own];
  return new Conditions<UsbDevice>(fields, context)
    .equal("vendorId", (device) => device.vendorId)
    .equal("productId", (device) => device.productId)
    .equal("serial", (device) => device.serial)
    .equal("bus", (device) => device.bus)
    .equal("port", (device) => device.ports[0])
    .equal("deviceClass", (device) => device.deviceClass)
    .equal("deviceSubclass", (device) => device.deviceSubclass)
    .equal("deviceProtocol", (device) => device.deviceProtocol)
    .add(
      ["path"],
      (device) => device.sysName,
      (device) => isAt(device.sysName, fields.path),
    )
    .add(
      ["socket"],
      (device) => device.socket,
      (device) => isAt(device.socket, fields.socket),
    )
    .add(
      ["removable"],
      (device) => device.removable,
      (device) => removable.includes(device.removable),
    )
    .add(["interfaceClass", "interfaceSubclass", "interfaceProtocol"], describeInterfaces, (device) =>
      device.interfaces.some(isWanted),
    )
    .add(["onlyInterfaces"], describeInterfaces, (device) => hasOnlyClasses(device, onlyInterfaces))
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
    .add(["property", "value"], actual, holds)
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
    ({ names, holds, actual }): Condition<BlockDevice> => ({
      names,
      holds: ({ usbParent }) => usbParent !== null && holds(usbParent),
      actual: ({ usbParent }) => usbParent && actual(usbParent),
    }),
  );
  const own = new Conditions<BlockDevice>(fields, context)
    .equal("partition", (device) => device.partition ?? 0)
    .equal("label", (device) => device.fsLabel)
    .equal("uuid", (device) => device.fsUuid?.toLowerCase()).list;
  // To deny a stick is to deny its partitions too.
  return [...ofParent, ...own, ...(namesVolume(fields) || context.denies ? [] : [WHOLE_DISK])];
};
