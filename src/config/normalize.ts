// Walks the file beside the schema: settles spellings, drops what is null or switched off, and reports stray keys.

import type { Places } from "./places.ts";
import { quote } from "./problems.ts";
import { readFlag, readValue, type Shape } from "./spelling.ts";
import { closest, suggestion } from "./suggest.ts";
import type { Entry, Mapping, Tree } from "./tree.ts";

const COMMON_KEYS = ["description", "enable", "disable"];

/** Undefined stands for an absent value. One of the wrong kind is passed on, for the validator to refuse. */
export function normalize(tree: Tree, shape: Shape, path: string, places: Places): unknown {
  if (tree.kind === "leaf" && !tree.text) return undefined;
  if (shape.items) return normalizeList(tree, shape.items, path, places);
  if (tree.kind === "leaf") return readValue(tree.text ?? "", shape);
  if (tree.kind === "list") return tree.items.length === 0 && shape.properties ? undefined : [];
  return shape.properties ? normalizeMapping(tree, shape, path, places) : {};
}

function normalizeList(tree: Tree, shape: Shape, path: string, places: Places): unknown[] {
  const list: unknown[] = [];
  const sources = new Map<string, Tree>();
  for (const [index, item] of (tree.kind === "list" ? tree.items : [tree]).entries()) {
    const value = normalize(item, shape, `${path}[${index}]`, places);
    if (value !== undefined) sources.set(String(list.push(value) - 1), item);
  }
  places.record(list, { path, tree, sources });
  return list;
}

function normalizeMapping(tree: Mapping, shape: Shape, path: string, places: Places): object | undefined {
  const properties = shape.properties ?? {};
  // A section that can be on or off keeps its settings either way. Anything else that is off is as good as absent.
  const switchable = properties.enable?.default !== undefined;
  const enabled = isEnabled(tree, switchable);
  // The Python tool ignores the switch of a VM, so whether that counts depends on the rules.
  const isVm = shape["x-form"] === "vm";
  if (enabled === false && !switchable && !isVm) return undefined;

  const values = new Map<string, unknown>();
  const sources = new Map<string, Tree>();
  const lastOfKey = new Map(tree.entries.map((entry) => [entry.key, entry]));
  for (const entry of tree.entries) {
    const { key } = entry;
    const known = Object.hasOwn(properties, key) ? properties[key] : undefined;
    if (!known) {
      reportUnknown(entry, shape, path, places);
      continue;
    }
    if (key === "description" && entry.value.kind !== "leaf") continue;
    if (sources.has(key) && key !== "description") {
      const message = `"${key}" appears twice in ${path || "the file"}; merge the two, as only the last one counts`;
      places.problems[places.isJson ? "slip" : "error"](entry.offset, message);
    }
    sources.set(key, entry.value);
    if (entry !== lastOfKey.get(key)) continue;
    const value = normalize(entry.value, known, path ? `${path}.${key}` : key, places);
    if (value !== undefined) values.set(key, value);
  }
  if ((switchable || isVm) && enabled !== undefined) values.set("enable", enabled);
  // In the schema's order, so that messages do not depend on the file's.
  const result: Record<string, unknown> = {};
  for (const key in properties) if (values.has(key)) result[key] = values.get(key);
  places.record(result, { path, tree, sources });
  return result;
}

/** Given both keys, the Python tool goes by `enable` in a section and by `disable` elsewhere. */
function isEnabled(tree: Mapping, switchable: boolean): boolean | undefined {
  const [enable, disable] = ["enable", "disable"].map((name) => {
    const value = tree.entries.findLast((entry) => entry.key === name)?.value;
    const flag = value?.kind === "leaf" ? readFlag(value.text?.trim() ?? "") : undefined;
    return typeof flag === "boolean" ? flag : undefined;
  });
  const notDisabled = disable === undefined ? undefined : !disable;
  return switchable ? (enable ?? notDisabled) : (notDisabled ?? enable);
}

/** What other tools call the same thing. */
const SYNONYMS: Record<string, string> = {
  vid: "vendorId",
  idvendor: "vendorId",
  pid: "productId",
  idproduct: "productId",
  did: "deviceId",
  vm: "targetVm",
  allowedvms: "targetVm",
  comment: "description",
};

function reportUnknown(entry: Entry, shape: Shape, path: string, { problems }: Places): void {
  const { key, offset } = entry;
  const properties = shape.properties ?? {};
  const keys = Object.keys(properties);
  const synonym = SYNONYMS[key.toLowerCase()];
  const likely =
    keys.find((known) => known.toLowerCase() === key.toLowerCase()) ??
    keys.find((known) => known === synonym) ??
    closest(key, keys);
  const unknown = `unknown key ${quote(key)}${path && ` in ${path}`}`;
  const selectorLists = keys.filter((known) => properties[known]?.items?.["x-form"] === "selector");
  if (shape["x-form"] === "selector") {
    problems.error(offset, `${unknown}; ${suggestion(likely ?? key, keys)}`);
  } else if (key.startsWith("x-")) {
    return;
  } else if (selectorLists.some((list) => standsIn(entry, list === likely, properties[list]?.items))) {
    const fix = suggestion(likely ?? key, selectorLists);
    problems.error(offset, `${unknown}; ${likely ? fix : `${fix}, or start it with "x-" if it is your own`}`);
  } else {
    problems.warn(
      offset,
      `${unknown} is ignored; ${likely ? suggestion(likely, keys) : 'start it with "x-" if it is your own'}`,
    );
  }
}

/** Whether an unknown key is in place of a list of selectors, by its name or by its contents. */
function standsIn({ value }: Entry, nameIsClose: boolean, selector: Shape | undefined): boolean {
  const items = value.kind === "list" ? value.items : [value];
  if (nameIsClose && items.every((item) => item.kind === "map")) return true;
  const isField = ({ key }: Entry): boolean =>
    !COMMON_KEYS.includes(key) && Object.hasOwn(selector?.properties ?? {}, key);
  return items.some((item) => item.kind === "map" && item.entries.some(isField));
}

/** A section's settings, with the schema's defaults for those that are absent. */
export function withDefaults(section: object | undefined, shape: Shape | undefined): object {
  const values: Record<string, unknown> = { ...section };
  const settings = Object.entries(shape?.properties ?? {}).flatMap(([key, known]) => {
    if (COMMON_KEYS.includes(key) && known.default === undefined) return [];
    const value = known.properties
      ? withDefaults(values[key] as object | undefined, known)
      : (values[key] ?? structuredClone(known.default));
    return value === undefined ? [] : [[key, value]];
  });
  return Object.fromEntries(settings);
}
