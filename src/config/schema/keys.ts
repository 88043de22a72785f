// Walks the file along with the schema, and refuses keys that are unknown, repeated or without a value.
import { type Entry, itemsOf, type Mapping, type Tree } from "../parse/nodes.ts";
import { quote } from "../problems.ts";
import { closest, isWithin, simplified } from "../suggest.ts";
import { flagOf, isEnabled, isLeftOut } from "./normalize.ts";
import type { Places } from "./places.ts";
import {
  COMMON_KEYS,
  CONFIG_SHAPE,
  isRule,
  isSelector,
  isSwitchable,
  keysOf,
  pathTo,
  type Shape,
  SWITCHES,
  shapeOfKey,
} from "./shape.ts";

/** What people and other tools call the same thing, as `simplified` writes it. */
const SYNONYMS: Record<string, string> = {
  vendorId: "vid idvendor",
  productId: "pid idproduct",
  deviceId: "did pid productid",
  targetVm: "vm target",
  allow: "whitelist allowlist include",
  deny: "blacklist denylist blocklist block exclude except",
  hostAllow: "allow whitelist allowlist",
  hostDeny: "deny blacklist denylist blocklist block",
  readOnly: "ro writable readwrite",
};

/** Users of the Python tool may have labelled their JSON with these, although they are keys elsewhere. */
const EVERYDAY_WORDS = ["name", "label", "host", "type", "tag", "path", "uuid", "link", "domain", "uri", "value"];

/** One of these shows that a rule or a VM is more than the tail of the one before it. */
const MAIN_KEYS = ["name", "targetVm", "allowedVms", "allow", "block", "ask"];

export function checkKeys(tree: Tree, shape: Shape, path: string, places: Places): void {
  if (shape.items) {
    for (const [index, item] of itemsOf(tree).entries()) {
      checkBlank(item, item.offset, shape.items, `${path}[${index}]`, places);
      checkKeys(item, shape.items, `${path}[${index}]`, places);
    }
  }
  // The Python tool does not look into what is switched off. In YAML, a lost dash could hide a whole rule there.
  if (tree.kind !== "map" || !shape.properties || (places.isJson && isLeftOut(tree, shape))) return;
  const seen = new Set<string>();
  for (const entry of tree.entries) {
    const { key, offset, value } = entry;
    const known = shapeOfKey(shape, key);
    if (!known) {
      const isRespelt = (): boolean => keysOf(shape).some((own) => simplified(own) === simplified(key));
      if (shape.additionalProperties !== true || isRespelt()) reportUnknown(entry, shape, path, places);
      continue;
    }
    if (seen.has(key) && !(key === "description" && places.isJson))
      places.problems.refuse(offset, `"${key}" appears twice in ${path || "the file"}; merge the two`);
    seen.add(key);
    checkBlank(value, offset, known, pathTo(path, key), places);
    checkKeys(value, known, pathTo(path, key), places);
  }
  if (!places.isJson) checkSwitch(tree, shape, path, places);
}

/** Unlike `null`, a blank may be a value that was forgotten or lost to a comment. Nix writes `""` for none in JSON. */
function checkBlank(tree: Tree, offset: number, shape: Shape, path: string, { problems, isJson }: Places): void {
  if (isJson || tree.kind !== "leaf" || (shape["x-form"] === "exact" ? tree.text : tree.text?.trim()) !== "") return;
  const hint = shape.items
    ? "write [] for none"
    : shape.properties
      ? "indent its keys"
      : 'put a value with "#" in quotes';
  problems.refuse(offset, `${path} is empty; fill it in (${hint}), or remove it`);
}

/** Every mapping takes a switch, so one with a wrong indentation or a dash too many would apply to something else. */
function checkSwitch(tree: Mapping, shape: Shape, path: string, { problems }: Places): void {
  const [entry, second] = tree.entries.filter(({ key }) => SWITCHES.includes(key) && shapeOfKey(shape, key));
  if (!entry) return;
  const report = (message: string): void => problems.refuse(entry.offset, message);
  const flag = flagOf(entry.value);
  if (second && second.key !== entry.key && flag !== undefined && flag === flagOf(second.value))
    report('"enable" and "disable" contradict each other; remove one');
  if (path.endsWith("]")) {
    const isMain = ({ key }: Entry): boolean =>
      isSelector(shape) || !MAIN_KEYS.some((main) => shapeOfKey(shape, main))
        ? !COMMON_KEYS.includes(key)
        : MAIN_KEYS.includes(key);
    if (isEnabled(tree, shape) === false && !tree.entries.some(isMain))
      report(`"${entry.key}" switches off nothing in ${path}; if it is for the item beside it, remove the dash`);
  } else if (!isSwitchable(shape) && entry !== tree.entries[0]) {
    report(
      `"${entry.key}" here applies to ${path ? `all of ${path}` : "the whole file"}; indent it, or make it the first key`,
    );
  }
}

function reportUnknown({ key, offset, value }: Entry, shape: Shape, path: string, { problems, isJson }: Places): void {
  // To ignore a field would widen its selector.
  const isStrict = !isJson || isSelector(shape);
  if (key.startsWith("x-") && !(isJson && isSelector(shape))) return;
  const nearMiss = nearMissOf(key, shape);
  const home = nearMiss || (!isStrict && EVERYDAY_WORDS.includes(key)) ? undefined : homeOf(key);
  const likely = nearMiss ?? closest(key, keysOf(shape));
  const ownKey = isJson && isSelector(shape) ? "remove it" : 'start it with "x-" if it is your own';
  const advice = home ? `it belongs in ${home}` : likely ? `did you mean "${likely}"?` : ownKey;
  const unknown = `unknown key ${quote(key)}${path && ` in ${path}`}`;
  // Nix writes null or [] for every option that is not set.
  if (isStrict || nearMiss || (home && itemsOf(value).length > 0)) problems.refuse(offset, `${unknown}; ${advice}`);
  else problems.warn(offset, `${unknown} is ignored; ${advice}`);
}

function nearMissOf(key: string, shape: Shape): string | undefined {
  // JSON has no comments, so people switch a key off by writing `_key` or `#key`.
  if (!/^\s*[a-z]/i.test(key)) return undefined;
  const typed = simplified(key);
  const within = (edits: number): string | undefined =>
    keysOf(shape).find((known) => isWithin(edits, typed, simplified(known)));
  const synonym = keysOf(shape).find((known) => SYNONYMS[known]?.split(" ").includes(typed));
  return within(0) ?? synonym ?? within(1) ?? (typed.length >= 8 ? within(2) : undefined);
}

let homes: Map<string, string> | undefined;

/** The first place in the schema that takes this key. */
function homeOf(key: string): string | undefined {
  homes ??= new Map(homesIn(CONFIG_SHAPE, "").reverse());
  return homes.get(key);
}

function homesIn(shape: Shape, path: string): [key: string, home: string][] {
  const home = isSelector(shape)
    ? `a selector of ${path.split(".")[0]}`
    : isRule(shape)
      ? `a rule of ${path}`
      : path || "the top level";
  return Object.entries(shape.properties ?? {}).flatMap(([key, inner]): [string, string][] => [
    [key, home],
    ...homesIn(inner.items ?? inner, pathTo(path, key)),
  ]);
}
