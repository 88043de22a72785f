// Selectors as people copy them from lsusb, lspci, sysfs, udevadm and our own output.
import { asUdevSerial } from "../../model/udev-text.ts";
import { type Problems, quote } from "../problems.ts";
import { readAddressOrSlot, readValue } from "../schema/spelling.ts";
import { COMMON_KEYS, keysOf, type Shape, shapeOfKey } from "../shape.ts";
import { type Entry, type Leaf, type Mapping, type Tree, textOf, valueOfKey } from "../tree.ts";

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

/** `046d:c52b` or a PCI address alone is a selector. */
export function expandShorthand(tree: Tree, shape: Shape): Tree {
  const text = textOf(tree);
  const key = ID_PAIR.test(text)
    ? "vendorId"
    : /^[\da-f]+:\w\w:\w\w\.[\d*]$/.test(readAddressOrSlot(text))
      ? "address"
      : "";
  if (!shapeOfKey(shape, key)) return tree;
  return { kind: "map", offset: tree.offset, entries: [{ key, offset: tree.offset, value: tree }] };
}

/** Rewrites a selector so that each field has one value, and a class code cannot be taken for decimal. */
export function readCopiedValues(selector: Mapping, shape: Shape, problems: Problems): void {
  for (const entry of selector.entries) splitCompound(entry, selector, shape);
  readHexCodes(selector, shape, problems);
  checkSerial(selector, problems);
}

function checkSerial(selector: Mapping, problems: Problems): void {
  const serial = valueOfKey(selector, "serial");
  if (!serial || !textOf(serial) || asUdevSerial(textOf(serial)) !== null) return;
  const cause = "udev discards a serial number with a comma or a letter outside ASCII";
  problems.slip(serial.offset, `no device has this serial, as ${cause}; select it by socket`);
  const others = selector.entries.filter(({ key }) => key !== "serial");
  if (others.every(({ key }) => COMMON_KEYS.includes(key))) return;
  selector.entries = others;
  selector.doubtful = true;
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
    problems.slip(unclear.offset, `${entry.key} ${text} may be hex, as ${quote(textOf(hexCode))} beside it is; ${fix}`);
    selector.doubtful = true;
    return [];
  });
}
