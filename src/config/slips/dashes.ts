// In YAML, one dash too many splits a list item in two.
import { HOST_ACTIONS } from "../../model/verdict.ts";
import type { Problems } from "../problems.ts";
import { COMMON_KEYS, isGuard, isRule, isSelector, isVm, type Shape, SWITCHES, shapeOfKey } from "../shape.ts";
import { isEnabled, isLeftOut } from "../switches.ts";
import { type Entry, isEmpty, type Located, type Mapping, valueOfKey } from "../tree.ts";

const REMOVE_DASH = "remove the dash between them";

const fieldsOf = ({ tree }: Located): Entry[] =>
  tree.entries.filter(({ key, value }) => !COMMON_KEYS.includes(key) && !isEmpty(value));

/** The keys by which a rule says which devices it is about. */
const subjectsOf = (shape: Shape): string[] => HOST_ACTIONS.filter((key) => shapeOfKey(shape, key));

/** The keys of an item that make sense only as a part of another item. */
export function orphanedKeys(item: Located, isJson: boolean): Entry[] {
  const { tree, shape } = item;
  const has = (...keys: string[]): boolean => keys.some((key) => valueOfKey(tree, key));
  if (isLeftOut(tree, shape) || (isVm(shape) && isEnabled(tree, shape) === false)) {
    const isBare = isRule(shape) ? !has(...subjectsOf(shape), "targetVm", "allowedVms") : fieldsOf(item).length === 0;
    return isBare && !isJson ? tree.entries.filter(({ key }) => SWITCHES.includes(key)) : [];
  }
  return lacksItsSubject(item) ? fieldsOf(item).filter(({ key }) => isGuard(shape, key)) : [];
}

/** A rule with no `allow`, or a VM with no name. */
export function lacksItsSubject({ tree, shape }: Located): boolean {
  if (isRule(shape)) return !subjectsOf(shape).some((key) => valueOfKey(tree, key));
  return isVm(shape) && !valueOfKey(tree, "name");
}

export function describeOrphan({ shape, path }: Located, key: string): string {
  const subject = isRule(shape) ? `"${subjectsOf(shape).join('" or "')}"` : isVm(shape) ? '"name"' : "field";
  const limit = key === "deny" ? ", and a deny cancels only its own rule" : "";
  return `${path} has "${key}" but no ${subject}${limit}; if it is part of the item beside it, ${REMOVE_DASH}`;
}

/**
 * Finds neighbours such as `- vendorId` and `- productId`, and marks both as doubtful.
 * Returns each pair as one selector: either reading takes those devices.
 */
export function joinSplitSelectors(items: Located[], problems: Problems, isJson: boolean): Mapping[] {
  return items.flatMap((second, index) => {
    const first = items[index - 1];
    if (!first || !isSelector(second.shape) || [first, second].some(({ tree, shape }) => isLeftOut(tree, shape)))
      return [];
    const [before, after] = [fieldsOf(first), fieldsOf(second)];
    if (before.some(({ key }) => after.some((entry) => entry.key === key))) return [];
    const narrowing = (own: Entry[], other: Entry[]): string | undefined => {
      for (const { key } of own) {
        const bases = shapeOfKey(second.shape, key)?.["x-narrows"] ?? [];
        const isBase = (entry: Entry): boolean => bases.includes(entry.key);
        const base = own.some(isBase) ? undefined : other.find(isBase);
        if (base) return `"${key}" and "${base.key}"`;
      }
      return undefined;
    };
    const keys = narrowing(after, before) ?? narrowing(before, after);
    if (!keys) return [];
    const message = `${keys} are in separate selectors, so either alone would match`;
    // JSON has no dashes to misplace, so there the two selectors are taken as written.
    if (isJson) problems.warn(second.tree.offset, `${message}; put them in one if both must`);
    if (isJson) return [];
    problems.slip(second.tree.offset, `${message}; ${REMOVE_DASH}`);
    const wasDoubtful = first.tree.doubtful || second.tree.doubtful;
    first.tree.doubtful = true;
    second.tree.doubtful = true;
    return wasDoubtful ? [] : [{ kind: "map", offset: first.tree.offset, entries: [...before, ...after] }];
  });
}
