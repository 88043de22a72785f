// What becomes of a key that its mapping does not take.
import { type Problems, quote } from "../problems.ts";
import { isGuard, isRule, isSelector, keysOf, type Shape, selectorListsOf, shapeOfKey } from "../shape.ts";
import { closest, simplified, suggestion } from "../suggest.ts";
import { type Entry, isEmpty, type Located, type Mapping, textOf, valueOfKey } from "../tree.ts";
import { type Guess, guessKey, standsIn, synonymOf } from "./guess-key.ts";
import { describePlace, type ValidPlace, validPlacesOf } from "./misplaced.ts";
import { assumeSafest, assumeSafestFlags, mayRestrict } from "./safest.ts";

const OWN_KEY_ADVICE = 'start it with "x-" if it is your own';

const MAX_UNKNOWN_KEYS = 100;

/**
 * The entries of a mapping that are worth examining. Each one is compared with the others, so there must be few:
 * the last two of a repeated key are enough to report it.
 */
export function boundedEntries({ entries }: Mapping, shape: Shape, problems: Problems): Entry[] {
  if (entries.length <= MAX_UNKNOWN_KEYS) return [...entries];
  const counts = new Map<string, number>();
  const kept = entries.toReversed().filter(({ key }) => {
    counts.set(key, (counts.get(key) ?? 0) + 1);
    return (counts.get(key) ?? 0) <= 2 && (isSelector(shape) || !key.startsWith("x-"));
  });
  const excess = new Set(kept.filter(({ key }) => !shapeOfKey(shape, key)).slice(0, -MAX_UNKNOWN_KEYS));
  const first = [...excess].at(-1);
  if (first) problems.slip(first.offset, `more than ${MAX_UNKNOWN_KEYS} unknown keys; those from here on are ignored`);
  return kept.filter((entry) => !excess.has(entry)).reverse();
}

/** The known key that an unknown one is read as. With a `near` guess, that is still a slip. */
export function readingOf(entry: Entry, { tree, shape }: Located, isJson: boolean): Guess | undefined {
  const guess = entry.key.startsWith("x-") ? undefined : guessKey(entry, shape);
  if (!guess || valueOfKey(tree, guess.key)) return undefined;
  const selects = isSelector(shape) || selectorListsOf(shape).includes(guess.key);
  const restricts = !selects && isGuard(shape, guess.key);
  // No safe value can stand in for the contents of a section or a list.
  if (guess.likeness === "near") {
    const hasStandIn = entry.value.kind === "leaf" || Array.isArray(shapeOfKey(shape, guess.key)?.["x-safest"]);
    return restricts && !hasStandIn ? guess : undefined;
  }
  // The Python tool ignored the key, so in JSON it must not begin to grant something now.
  if (isJson) return restricts ? guess : undefined;
  return selects && guess.likeness === "typo" ? undefined : guess;
}

/** A key that may restrict something elsewhere in the file. */
export interface Misplaced {
  entry: Entry;
  isField: boolean;
}

/** Reports the key, and takes the reading that grants least as far as that lies within its own mapping. */
export function reportUnknown(
  entry: Entry,
  owner: Located,
  problems: Problems,
  isJson: boolean,
): Misplaced | undefined {
  const { key, offset, value } = entry;
  const { tree, shape, path } = owner;
  const keys = keysOf(shape);
  const likely =
    keys.find((known) => simplified(known) === simplified(key)) ?? synonymOf(key, shape) ?? closest(key, keys);
  const unknown = `unknown key ${quote(key)}${path && ` in ${path}`}`;
  const lists = selectorListsOf(shape);
  if (isSelector(shape)) {
    const places = validPlacesOf(entry).filter((place) => isRule(place.shape));
    const fix =
      places[0] && !likely ? `it belongs ${describePlace(places[0], places)}` : suggestion(likely ?? key, keys);
    problems.error(offset, `${unknown}; ${fix}`);
    return undefined;
  }
  if (key.startsWith("x-")) return undefined;
  if (lists.some((list) => standsIn(entry, list === likely, shapeOfKey(shape, list)?.items))) {
    const fix = suggestion(likely ?? key, lists);
    problems.error(offset, `${unknown}; ${likely ? fix : `${fix}, or ${OWN_KEY_ADVICE}`}`);
    return undefined;
  }
  // Nix writes null or [] for every option that is not set.
  const isUnset = isEmpty(value) && (value.kind === "leaf" ? !value.blank : isJson);
  const guess = guessKey(entry, shape);
  const restricts = guess !== undefined && isGuard(shape, guess.key);
  const places = validPlacesOf(entry).filter((place) => !isOwnWord(place, entry, shape, isJson));
  const [place] = places.toSorted((a, b) => closeness(b, shape) - closeness(a, shape));
  if (guess && restricts && mayRestrict(value, shape, guess.key, guess.opposite)) assumeSafest(tree, shape, guess.key);
  if (place && (!isUnset || isGuard(place.shape, place.key)) && !(guess && closeness(place, shape) === 0)) {
    const where = path ? `in ${path}` : "at the top level";
    const cause =
      isRule(shape) && places.every((other) => isRule(other.shape))
        ? `it is only for the rules of ${places.map((other) => other.path).join(", ")}`
        : `it belongs ${describePlace(place, places)}, so check its indentation`;
    problems.slip(offset, `${quote(key)} means nothing ${where}; ${cause}`);
    return misplacedAt(place, entry, owner);
  }
  const advice = guess ? suggestion(guess.key, [guess.key]) : likely ? suggestion(likely, keys) : OWN_KEY_ADVICE;
  // People keep notes under keys of their own, but they expect a flag to do something.
  const isFlag = !isJson && /^(?:true|false|yes|no)$/i.test(textOf(value));
  if (isFlag && !guess) assumeSafestFlags(tree, shape);
  // Otherwise the rule's allowedVms would take the place of the VM that was meant.
  if (!isJson && guess?.key === "targetVm" && !valueOfKey(tree, "targetVm")) tree.doubtful = true;
  const isSlip = (guess !== undefined && guess.key !== "description" && (restricts || !isUnset)) || isFlag;
  problems[isSlip ? "slip" : "warn"](offset, `${unknown} is ignored; ${advice}`);
  return undefined;
}

/** The fields of its own selectors are the likeliest keys to slip into a mapping. */
function closeness(place: ValidPlace, shape: Shape): number {
  if (selectorListsOf(shape).some((list) => shapeOfKey(shape, list)?.items === place.shape)) return 2;
  return isGuard(place.shape, place.key) ? 1 : 0;
}

const isOrdinaryWord = (key: string): boolean => key === key.toLowerCase();

/**
 * Whether the key is the user's own, such as `name` as a label. In JSON no key is misplaced by indentation, so more
 * keys count as that.
 */
function isOwnWord(place: ValidPlace, { value }: Entry, shape: Shape, isJson: boolean): boolean {
  if (place.key === "name") return isJson || closeness(place, shape) < 2;
  if (isGuard(place.shape, place.key)) return !mayRestrict(value, place.shape, place.key);
  if (!isJson || closeness(place, shape) > 0 || value.kind !== "leaf") return false;
  return !isSelector(place.shape) || isOrdinaryWord(place.key);
}

function misplacedAt(place: ValidPlace, entry: Entry, { tree, shape, path }: Located): Misplaced | undefined {
  const renamed = { ...entry, key: place.key };
  if (isSelector(place.shape)) {
    const isNearSelectors = closeness(place, shape) > 0 || path === "";
    return isNearSelectors || !isOrdinaryWord(place.key) ? { entry: renamed, isField: true } : undefined;
  }
  if (!isGuard(place.shape, place.key) && !selectorListsOf(place.shape).includes(place.key)) return undefined;
  // Such as readOnly in a USB rule: this rule cannot keep the promise.
  if (isRule(shape) && isRule(place.shape)) tree.doubtful = true;
  return { entry: renamed, isField: false };
}
