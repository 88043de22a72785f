// From values as people type them, or paste them from lsusb, lspci, sysfs, udevadm and our own output, to the one form
// that the schema checks. What cannot be read is returned as it is.
import { USB_CLASSES } from "../../model/usb-classes.ts";
import { type Entry, type Leaf, type Mapping, type Tree, textOf, valueOfKey } from "../parse/nodes.ts";
import { type Problems, quote } from "../problems.ts";
import { simplified } from "../suggest.ts";
import { keysOf, type Shape, shapeOfKey } from "./shape.ts";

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
function readAddressOrSlot(text: string): string {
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

/** One value that holds several fields. */
interface Compound {
  /** The keys under which it may be written. */
  under: string[];
  pattern: RegExp;
  /** The field for each group of the pattern. The first entry whose fields the selector has is used. */
  fields: string[];
  prefix?: string;
}

const ID_PAIR = /^(?:ID )?\[?([\da-f]{4}):([\da-f]{4})\]?$/i;
/** `08:06:50`, `:080650:`, `0x030000` or `0200`. With `00` in front and no colon, it is one padded number. */
const CLASS_CODES = /^:?(?:0x)?(?!00[\da-f]{2}$|0000[\da-f]{2}$)([\da-f]{2}):?([\da-f]{2})(?::?([\da-f]{2}))?:?$/i;

const classCodes = (...fields: string[]): Compound => ({
  under: fields.slice(0, 1),
  pattern: CLASS_CODES,
  fields,
  prefix: "0x",
});

const COMPOUNDS: Compound[] = [
  { under: ["vendorId", "productId"], pattern: ID_PAIR, fields: ["vendorId", "productId"] },
  { under: ["vendorId", "deviceId"], pattern: ID_PAIR, fields: ["vendorId", "deviceId"] },
  classCodes("interfaceClass", "interfaceSubclass", "interfaceProtocol"),
  classCodes("deviceClass", "deviceSubclass", "deviceProtocol"),
  classCodes("deviceClass", "deviceSubclass", "deviceProgIf"),
  { under: ["property"], pattern: /^(\w+)=(.+)$/, fields: ["property", "value"] },
];

/** A copy of the selector in which each field has one value, and no class code can be taken for decimal. */
export function readPastedValues(written: Tree, shape: Shape, problems: Problems): Tree {
  const tree = written.kind === "leaf" ? expandShorthand(written, shape) : written;
  if (tree.kind !== "map") return tree;
  const known = new Map(tree.entries.filter(({ key }) => shapeOfKey(shape, key)).map((entry) => [entry.key, entry]));
  const selector = { ...tree, entries: [...known.values()] };
  for (const entry of known.values()) splitCompound(entry, selector, shape);
  readHexCodes(selector, shape, problems);
  return selector;
}

/** `046d:c52b` or a PCI address alone is a selector. */
function expandShorthand(leaf: Leaf, shape: Shape): Tree {
  const text = textOf(leaf);
  const isAddress = /^[\da-f]+:\w\w:\w\w\.[\d*]$/.test(readAddressOrSlot(text));
  const key = ID_PAIR.test(text) ? "vendorId" : isAddress ? "address" : "";
  if (!shapeOfKey(shape, key)) return leaf;
  return { kind: "map", offset: leaf.offset, entries: [{ key, offset: leaf.offset, value: leaf }] };
}

function splitCompound({ key, offset, value }: Entry, selector: Mapping, shape: Shape): void {
  if (value.kind !== "leaf" || value.number) return;
  const compound = COMPOUNDS.find(
    ({ under, fields }) => under.includes(key) && fields.every((field) => keysOf(shape).includes(field)),
  );
  const groups = compound?.pattern.exec(textOf(value))?.slice(1);
  if (!compound || !groups) return;
  const parts = compound.fields.flatMap((field, index) =>
    groups[index] === undefined ? [] : [{ field, text: `${compound.prefix ?? ""}${groups[index]}` }],
  );
  const contradicts = parts.some(({ field, text }) => {
    const [other, known] = [valueOfKey(selector, field), shapeOfKey(shape, field) ?? shape];
    return field !== key && textOf(other) !== "" && readValue(textOf(other), known) !== readValue(text, known);
  });
  // The validator then refuses the value as it stands.
  if (contradicts) return;
  selector.entries = [
    ...selector.entries.filter((entry) => parts.every(({ field }) => field !== entry.key)),
    ...parts.map(({ field, text }): Entry => ({ key: field, offset, value: { ...value, text } })),
  ];
}

const isCode = (shape: Shape | undefined): boolean => ["code", "usb-class"].includes(shape?.["x-form"] ?? "");
const isHexPair = (leaf: Leaf): boolean => !leaf.number && /^[\da-f]{2}$/i.test(textOf(leaf));
/** Nobody pads a decimal code with a zero, so `08` is as surely hex as `0e` is. */
const isSurelyHex = (leaf: Leaf): boolean => isHexPair(leaf) && /^0|[a-f]/i.test(textOf(leaf));
const dependsOnBase = (leaf: Leaf): boolean => /^[1-9]\d$/.test(textOf(leaf));

/** `50` is decimal, but not in `08, 06, 50`. In `8, 06, 50` there is no telling. */
function readHexCodes(selector: Mapping, shape: Shape, problems: Problems): void {
  const leavesOf = ({ key, value }: Entry): Leaf[] => {
    const known = shapeOfKey(shape, key);
    if (!isCode(known?.items ?? known)) return [];
    return (value.kind === "list" ? value.items : [value]).flatMap((item) =>
      item.kind === "leaf" && item.text ? [item] : [],
    );
  };
  const codes = selector.entries.flatMap(leavesOf);
  const hexCode = codes.find(isSurelyHex);
  if (!hexCode) return;
  const isPlain = codes.every((leaf) => isHexPair(leaf) || /^[a-z]/i.test(textOf(leaf)));
  const asHex = (tree: Tree): Tree => {
    if (tree.kind === "list") return { ...tree, items: tree.items.map(asHex) };
    return tree.kind === "leaf" && dependsOnBase(tree) ? { ...tree, text: `0x${textOf(tree)}` } : tree;
  };
  selector.entries = selector.entries.flatMap((entry) => {
    const unclear = leavesOf(entry).find(dependsOnBase);
    if (!unclear) return [entry];
    if (isPlain) return [{ ...entry, value: asHex(entry.value) }];
    const text = textOf(unclear);
    const fix = `write 0x${text} for hex, or 0x${Number(text).toString(16)} for decimal ${text}`;
    problems.refuse(
      unclear.offset,
      `${entry.key} ${text} may be hex, as ${quote(textOf(hexCode))} beside it is; ${fix}`,
    );
    return [];
  });
}
