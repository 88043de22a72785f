// Walks the file along with the schema: settles the spelling of values, and drops what is null or switched off.
import { itemsOf, type Mapping, type Tree, textOf, valueOfKey } from "../parse/nodes.ts";
import { codePoint } from "../problems.ts";
import type { Places } from "./places.ts";
import { isCommonKey, isSelector, isSwitchable, isVm, pathTo, type Shape, SWITCHES, shapeOfKey } from "./shape.ts";
import { readFlag, readPastedValues, readValue } from "./spelling.ts";

/** They come along from web pages, and nobody can see why a name that has one matches nothing. */
const INVISIBLE = /[\u00a0\u00ad\u2007\u200b\u202f\u2060\ufeff]/;

/** Undefined stands for an absent value. One of the wrong kind is passed on, for the validator to refuse. */
export function normalize(written: Tree, shape: Shape, path: string, places: Places): unknown {
  if (written.kind === "leaf" && !written.text) return undefined;
  if (shape.items) return normalizeList(written, shape.items, path, places);
  if (written.kind === "map" && isLeftOut(written, shape)) return undefined;
  const tree = isSelector(shape) ? readPastedValues(written, shape, places.problems) : written;
  if (tree.kind === "leaf") return readValue(tree.text ?? "", shape);
  if (tree.kind === "list") return tree.items.length === 0 && shape.properties ? undefined : [];
  if (shape.properties) return normalizeMapping(tree, shape, path, places);
  return Object.fromEntries(tree.entries.map(({ key, value }) => [key, textOf(value)]));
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

function normalizeMapping(tree: Mapping, shape: Shape, path: string, places: Places): object {
  const written = new Map(tree.entries.map(({ key, value }) => [key, value]));
  const result: Record<string, unknown> = {};
  places.record(result, { path, tree });
  // In the schema's order, so that messages do not depend on the file's.
  for (const key in shape.properties) {
    const [source, known] = [written.get(key), shapeOfKey(shape, key)];
    if (!source || !known || (key === "description" && source.kind !== "leaf")) continue;
    const value = normalize(source, known, pathTo(path, key), places);
    if (value !== undefined) result[key] = value;
    const isCompared = isSelector(shape) && key !== "description" && known["x-form"] !== "exact";
    const invisible = isCompared && typeof value === "string" && INVISIBLE.exec(value)?.[0];
    if (invisible)
      places.fault(result, key, `${key} has the invisible character ${codePoint(invisible)}; type it anew`);
  }
  const enabled = isEnabled(tree, shape);
  if ((isSwitchable(shape) || isVm(shape)) && enabled !== undefined) result.enable = enabled;
  return result;
}

export function flagOf(tree: Tree | undefined): boolean | undefined {
  const flag = readFlag(textOf(tree));
  return typeof flag === "boolean" ? flag : undefined;
}

/** Given both keys, the Python tool goes by `enable` in a section and by `disable` elsewhere. */
export function isEnabled(tree: Mapping, shape: Shape): boolean | undefined {
  const [enable, disable] = SWITCHES.map((key) => shapeOfKey(shape, key) && flagOf(valueOfKey(tree, key)));
  const notDisabled = disable === undefined ? undefined : !disable;
  return isSwitchable(shape) ? (enable ?? notDisabled) : (notDisabled ?? enable);
}

/** What is switched off counts as absent. A VM is the exception: `dropIdleVms` decides that by the rules. */
export function isLeftOut(tree: Mapping, shape: Shape): boolean {
  return isEnabled(tree, shape) === false && !isSwitchable(shape) && !isVm(shape);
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
