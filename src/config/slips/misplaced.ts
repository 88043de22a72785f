// Keys that the schema knows, but not in the place where they stand.
import {
  COMMON_KEYS,
  CONFIG_SHAPE,
  isGuard,
  isRule,
  isSelector,
  isVm,
  keysOf,
  pathTo,
  type Shape,
  SWITCHES,
  selectorListsOf,
  shapeOfKey,
} from "../shape.ts";
import { simplified } from "../suggest.ts";
import { isLeftOut } from "../switches.ts";
import { type Entry, itemsOf, type Located, type Mapping, type Tree, valueOfKey } from "../tree.ts";
import { expandShorthand } from "./copied-values.ts";
import { fits, looksCommentedOut } from "./guess-key.ts";
import { assumeSafest } from "./safest.ts";

/** A place in the schema that takes a key. */
export interface ValidPlace {
  key: string;
  shape: Shape;
  path: string;
}

/** Keys that restrict something, and the mappings that they may have come from. */
export interface MisplacedKey {
  /** One key, or the selector fields that stand together. */
  entries: Entry[];
  scope: Located[];
}

/** Reads a value as the given key of a mapping. */
export type ReadAs = (value: Tree, owner: Located, key: string) => Tree;

/** Later misplaced keys only put their valid places in doubt, so that the cost stays linear in the file's size. */
const MAX_COPIED_KEYS = 20;

let placesByWord: Map<string, ValidPlace[]> | undefined;

function* allPlaces(shape: Shape, path: string): Generator<ValidPlace> {
  for (const [key, known] of Object.entries(shape.properties ?? {})) {
    if (!COMMON_KEYS.includes(key)) yield { key, shape, path };
    yield* allPlaces(known.items ?? known, pathTo(path, key));
  }
}

/** The places where this key could stand with this value. */
export function validPlacesOf({ key: typed, value }: Entry): ValidPlace[] {
  if (!placesByWord) {
    placesByWord = new Map();
    for (const place of allPlaces(CONFIG_SHAPE, "")) {
      placesByWord.set(simplified(place.key), [...(placesByWord.get(simplified(place.key)) ?? []), place]);
    }
  }
  const places = placesByWord.get(simplified(typed)) ?? [];
  return places.filter(({ key, shape }) => !looksCommentedOut(typed, key) && fits(value, shapeOfKey(shape, key)));
}

/**
 * A list of selectors or rules that has lost its indentation takes in the keys that followed it.
 * Returns the list without them, and those of them that restrict something.
 */
export function splitSwallowed(entry: Entry): [Entry, ...Entry[]] {
  const itemShapes = validPlacesOf(entry)
    .map(({ key, shape }) => shapeOfKey(shape, key)?.items)
    .filter((shape) => isSelector(shape) || isRule(shape));
  if (itemShapes.length === 0) return [entry];
  const swallowed: Entry[] = [];
  const items = itemsOf(entry.value).map((item) => {
    if (item.kind !== "map") return item;
    const entries = item.entries.filter((inner) => {
      const places = validPlacesOf(inner);
      if (places.length === 0 || places.some(({ shape }) => itemShapes.includes(shape))) return true;
      if (places.some(({ key, shape }) => key === inner.key && isGuard(shape, key))) swallowed.push(inner);
      return places.some(({ shape }) => isSelector(shape));
    });
    return { ...item, entries };
  });
  return [{ ...entry, value: { kind: "list", offset: entry.value.offset, items } }, ...swallowed];
}

export function describePlace({ shape, path }: ValidPlace, all: ValidPlace[]): string {
  if (isSelector(shape)) return "in a selector";
  if (isVm(shape)) return 'in an entry of "vms"';
  if (isRule(shape))
    return all.filter((place) => isRule(place.shape)).length > 1 ? "in a rule" : `in a rule of ${path}`;
  return path ? `in ${path}` : "at the top level";
}

/** The mapping and all that are in it, without those that are switched off. */
function* within(outer: Located): Generator<Located> {
  if (isLeftOut(outer.tree, outer.shape)) return;
  yield outer;
  for (const { key, value } of outer.tree.entries) {
    const known = shapeOfKey(outer.shape, key);
    const shape = known?.items ?? known;
    if (!shape?.properties) continue;
    for (const [index, tree] of itemsOf(value).entries()) {
      const path = pathTo(outer.path, key) + (known?.items ? `[${index}]` : "");
      if (tree.kind === "map") yield* within({ tree, shape, path });
    }
  }
}

/** Applies each key wherever it may have been meant. Without `readAs`, its value is not trusted. */
export function applyMisplacedKeys(misplacedKeys: MisplacedKey[], root: Located, readAs: ReadAs | undefined): void {
  const done = new Map<Located[], Set<string>>();
  const everywhere = [root];
  for (const [index, { entries, scope }] of misplacedKeys.entries()) {
    const copier = index < MAX_COPIED_KEYS ? readAs : undefined;
    const keys = entries.map(({ key }) => key).join();
    for (const area of [scope, everywhere]) {
      if (!copier && done.get(area)?.has(keys)) break;
      if (!applyIn(area, entries, copier)) continue;
      if (!copier) done.set(area, (done.get(area) ?? new Set<string>()).add(keys));
      break;
    }
  }
}

/** False if nothing in the area takes the keys. */
function applyIn(area: Located[], entries: Entry[], readAs: ReadAs | undefined): boolean {
  const [first] = entries;
  if (!first) return true;
  if (SWITCHES.includes(first.key)) {
    for (const { tree, shape } of area) if (!isLeftOut(tree, shape)) assumeSafest(tree, shape, first.key);
    return true;
  }
  const mappings = area.flatMap((outer) => [...within(outer)]);
  const places = mappings.filter(({ shape }) => isGuard(shape, first.key));
  if (places.length === 0) return applyFields(mappings, entries, readAs);
  const copied = readAs ? places.filter((place) => copyGuard(first, place, readAs)) : [];
  if (copied.length > 0) return true;
  for (const { tree, shape } of places) {
    if (!valueOfKey(tree, first.key) || selectorListsOf(shape).includes(first.key))
      assumeSafest(tree, shape, first.key);
  }
  return true;
}

/** Selectors join every list of their name. Another value moves only into a section, of which there is just one. */
function copyGuard({ key, offset, value }: Entry, place: Located, readAs: ReadAs): boolean {
  if (selectorListsOf(place.shape).includes(key)) return addSelectors(itemsOf(value), place, key, readAs);
  if (isRule(place.shape) || isVm(place.shape) || valueOfKey(place.tree, key)) return false;
  place.tree.entries.push({ key, offset, value: readAs(value, place, key) });
  return true;
}

/** The fields may be missing from any selector nearby, or be a selector that lost its place in a list. */
function applyFields(mappings: Located[], entries: Entry[], readAs: ReadAs | undefined): boolean {
  const takes = (shape: Shape | undefined): Entry[] =>
    isSelector(shape) ? entries.filter(({ key }) => keysOf(shape).includes(key)) : [];
  let found = false;
  for (const place of mappings) {
    if (takes(place.shape).some(({ key }) => !valueOfKey(place.tree, key))) place.tree.doubtful = true;
    for (const list of selectorListsOf(place.shape).filter((key) => valueOfKey(place.tree, key))) {
      const fields = takes(shapeOfKey(place.shape, list)?.items);
      if (!fields[0]) continue;
      found = true;
      if (readAs) addSelectors([{ kind: "map", offset: fields[0].offset, entries: fields }], place, list, readAs);
      else assumeSafest(place.tree, place.shape, list);
    }
  }
  return found;
}

/** Adds, as doubtful, those of the selectors that are for this kind of device. */
function addSelectors(candidates: Tree[], place: Located, key: string, readAs: ReadAs): boolean {
  const shape = shapeOfKey(place.shape, key)?.items ?? { type: [] };
  const items = candidates
    .map((tree) => expandShorthand(tree, shape))
    .filter(
      (tree): tree is Mapping => tree.kind === "map" && tree.entries.every((entry) => shapeOfKey(shape, entry.key)),
    );
  if (!items[0]) return false;
  const { offset } = items[0];
  const added = itemsOf(readAs({ kind: "list", offset, items }, place, key));
  for (const selector of added) if (selector.kind === "map") selector.doubtful = true;
  const value: Tree = { kind: "list", offset, items: [...itemsOf(valueOfKey(place.tree, key)), ...added] };
  place.tree.entries = [...place.tree.entries.filter((entry) => entry.key !== key), { key, offset, value }];
  return true;
}
