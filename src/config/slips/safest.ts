// The reading that grants least, for a key whose value is not known.
import { isGuard, isRule, isSelector, isSwitchable, isVm, keysOf, type Shape, SWITCHES, shapeOfKey } from "../shape.ts";
import { flagOf } from "../switches.ts";
import { type Mapping, type Tree, textOf, valueOfKey } from "../tree.ts";

const TOKEN_KEYS = ["token", "tokenFile"];

export function assumeSafest(owner: Mapping, shape: Shape, key: string): void {
  const safest = safestOf(shape, key);
  if (isSelector(shape)) {
    remove(owner, key);
    owner.doubtful = true;
  } else if (TOKEN_KEYS.includes(key)) {
    // A token that nobody knows admits nobody.
    if (!TOKEN_KEYS.some((name) => textOf(valueOfKey(owner, name)))) set(owner, "token", crypto.randomUUID());
  } else if (SWITCHES.includes(key) && isSwitchable(shape)) {
    set(owner, "enable", safestOf(shape, "enable"));
  } else if (safest !== undefined && !SWITCHES.includes(key)) {
    // A VM's limits are for the API, which knows no guest without its CID.
    if (!isVm(shape) || textOf(valueOfKey(owner, "cid"))) set(owner, key, safest);
  } else if (isRule(shape) && isGuard(shape, key)) {
    if (SWITCHES.includes(key) && flagOf(valueOfKey(owner, key)) === undefined) remove(owner, key);
    owner.doubtful = true;
  }
}

/** For an unknown flag, which may stand for any restriction that the mapping does not mention. */
export function assumeSafestFlags(owner: Mapping, shape: Shape): void {
  const flags = keysOf(shape).filter((key) => !SWITCHES.includes(key) && typeof safestOf(shape, key) === "boolean");
  for (const key of flags) if (!valueOfKey(owner, key)) assumeSafest(owner, shape, key);
}

/** False for a flag that plainly asks for no restriction, such as `readOnly: false`. */
export function mayRestrict(value: Tree, shape: Shape, key: string, opposite = false): boolean {
  if (value.kind === "map") return flagOf(valueOfKey(value, "enable")) !== false;
  const [flag, safest] = [flagOf(value), safestOf(shape, key)];
  return typeof safest !== "boolean" || flag === undefined || (flag !== opposite) === safest;
}

function safestOf(shape: Shape, key: string): unknown {
  if (!SWITCHES.includes(key)) return shapeOfKey(shape, key)?.["x-safest"];
  const enable = shapeOfKey(shape, "enable")?.["x-safest"] ?? false;
  return key === "enable" ? enable : !enable;
}

function remove(owner: Mapping, key: string): void {
  owner.entries = owner.entries.filter((entry) => entry.key !== key);
}

function set(owner: Mapping, key: string, value: unknown): void {
  const offset = valueOfKey(owner, key)?.offset ?? owner.offset;
  remove(owner, key);
  owner.entries.push({ key, offset, value: treeOf(value, offset) });
}

function treeOf(value: unknown, offset: number): Tree {
  if (Array.isArray(value)) return { kind: "list", offset, items: value.map((item) => treeOf(item, offset)) };
  if (typeof value !== "object" || value === null) return { kind: "leaf", offset, text: String(value) };
  const entries = Object.entries(value).map(([key, inner]) => ({ key, offset, value: treeOf(inner, offset) }));
  return { kind: "map", offset, entries };
}
