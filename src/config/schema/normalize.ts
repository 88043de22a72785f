// Walks the file along with the schema: settles the spelling of values, and drops what is null or switched off.

import { isCommonKey, isSwitchable, isVm, pathTo, type Shape, shapeOfKey } from "../shape.ts";
import { isEnabled, isLeftOut } from "../switches.ts";
import { itemsOf, type Mapping, type Tree } from "../tree.ts";
import type { Places } from "./places.ts";
import { readValue } from "./spelling.ts";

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
  const items: Tree[] = [];
  for (const [index, item] of itemsOf(tree).entries()) {
    const value = normalize(item, shape, `${path}[${index}]`, places);
    if (value === undefined) continue;
    list.push(value);
    items.push(item);
  }
  places.record(list, { path, tree, items });
  return list;
}

function normalizeMapping(tree: Mapping, shape: Shape, path: string, places: Places): object | undefined {
  if (isLeftOut(tree, shape)) return undefined;
  const enabled = isEnabled(tree, shape);
  const values = new Map<string, unknown>();
  const seen = new Set<string>();
  const lastOfKey = new Map(tree.entries.map((entry) => [entry.key, entry]));
  for (const entry of tree.entries) {
    const { key } = entry;
    const known = shapeOfKey(shape, key);
    if (!known) continue;
    if (key === "description" && entry.value.kind !== "leaf") continue;
    if (seen.has(key) && key !== "description") {
      const message = `"${key}" appears twice in ${path || "the file"}; merge the two, as only the last one counts`;
      places.problems[places.isJson ? "slip" : "error"](entry.offset, message);
    }
    seen.add(key);
    if (entry !== lastOfKey.get(key)) continue;
    const value = normalize(entry.value, known, pathTo(path, key), places);
    if (value !== undefined) values.set(key, value);
  }
  if ((isSwitchable(shape) || isVm(shape)) && enabled !== undefined) values.set("enable", enabled);
  // In the schema's order, so that messages do not depend on the file's.
  const result: Record<string, unknown> = {};
  for (const key in shape.properties) if (values.has(key)) result[key] = values.get(key);
  places.record(result, { path, tree });
  return result;
}

/** A section's settings, with the schema's defaults for those that are absent. */
export function withDefaults(section: object | undefined, shape: Shape): object {
  const values: Record<string, unknown> = { ...section };
  const settings = Object.entries(shape.properties ?? {}).flatMap(([key, known]) => {
    if (isCommonKey(shape, key)) return [];
    const value = known.properties
      ? withDefaults(values[key] as object | undefined, known)
      : (values[key] ?? structuredClone(known.default));
    return value === undefined ? [] : [[key, value]];
  });
  return Object.fromEntries(settings);
}
