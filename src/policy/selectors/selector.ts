// Selectors, and the ways in which their fields can be compared with a device.
import type { FieldName, Fields } from "../../model/selector-fields.ts";
import type { Pattern } from "./pattern.ts";

/** One test of a device, which may take several fields. */
export interface Condition<D> {
  names: readonly FieldName[];
  holds(device: D): boolean;
  /** What the device has instead, for explanations. */
  actual(device: D): unknown;
}

/** Fields that must all match. */
export interface Clause<D> {
  fields: Fields;
  conditions: Condition<D>[];
}

export interface Selector<D> {
  /** Such as `usbPassthrough[2].allow[0]`. */
  name: string;
  /** Any one will do. Strict matching gives one at most, legacy matching one for each group of fields. */
  clauses: Clause<D>[];
}

export function satisfies<D>({ conditions }: Clause<D>, device: D): boolean {
  return conditions.every(({ holds }) => holds(device));
}

export function firstMatch<D>(selectors: readonly Selector<D>[], device: D): Selector<D> | undefined {
  return selectors.find(({ clauses }) => clauses.some((clause) => satisfies(clause, device)));
}

export function describeFields(fields: Fields, names: readonly string[] = Object.keys(fields)): string {
  const present = Object.entries(fields).filter(([name]) => names.includes(name));
  return present.map(([name, value]) => `${name} ${JSON.stringify(value)}`).join(" and ");
}

/** Why a device fails a clause, such as `wants vendorId "046d", but the device has "1050"`. */
export function describeMiss<D>(clause: Clause<D>, device: D): string {
  const misses = clause.conditions.filter((condition) => !condition.holds(device));
  const wanted = misses.map(({ names }) => describeFields(clause.fields, names) || "a whole disk");
  const found = misses.map(
    ({ actual }) =>
      [actual(device) ?? []]
        .flat()
        .map((value) => JSON.stringify(value))
        .join(" or ") || "none",
  );
  return `wants ${wanted.join(" and ")}, but the device has ${found.join(" and ")}`;
}

export interface MatchContext {
  patterns: Partial<Record<FieldName, Pattern>>;
  legacy: boolean;
  /** The selector stands in a list that refuses devices. */
  denies: boolean;
}

/** What a field means. Called only for a field that the selector has. Fields that are tested together share one. */
export type Matcher<D> = (name: FieldName, fields: Fields, context: MatchContext) => Condition<D>;

export type Matchers<F, D> = Record<keyof F, Matcher<D>>;

/** The conditions for those of the table's fields that the selector has. */
export function conditionsFrom<D>(
  matchers: Partial<Matchers<Fields, D>>,
  fields: Fields,
  context: MatchContext,
): Condition<D>[] {
  const conditions: Condition<D>[] = [];
  for (const name of Object.keys(matchers) as FieldName[]) {
    const matcher = matchers[name];
    if (!matcher || fields[name] === undefined || conditions.some(({ names }) => names.includes(name))) continue;
    conditions.push(matcher(name, fields, context));
  }
  return conditions;
}

export function equal<D>(actual: (device: D) => unknown): Matcher<D> {
  return (name, { [name]: wanted }) => ({ names: [name], actual, holds: (device) => actual(device) === wanted });
}

/** The field names the device's place. If it ends in `*`, it names all places that begin so. */
export function place<D>(actual: (device: D) => string | null): Matcher<D> {
  return (name, fields, context) => {
    const wanted = String(fields[name]);
    if (!wanted.endsWith("*")) return equal(actual)(name, fields, context);
    const start = wanted.slice(0, -1);
    return { names: [name], actual, holds: (device) => actual(device)?.startsWith(start) ?? false };
  };
}

/** The field's pattern, which must be in `MatchContext.patterns`, matches one of the device's texts. */
export function pattern<D>(textsOf: (device: D, context: MatchContext) => string[]): Matcher<D> {
  return (name, _fields, context) => {
    const compiled = context.patterns[name];
    const actual = (device: D): string[] => textsOf(device, context);
    // If matching is given up, only a selector that denies counts as matching, so nothing is gained.
    const holds = (device: D): boolean => actual(device).some((text) => compiled?.(text) ?? context.denies);
    return { names: [name], actual, holds };
  };
}

/** Any other test. `denies` is that of `MatchContext`. */
export function custom<D>(
  actual: (device: D) => unknown,
  holds: (device: D, fields: Fields, denies: boolean) => boolean,
): Matcher<D> {
  return (name, fields, { denies }) => ({ names: [name], actual, holds: (device) => holds(device, fields, denies) });
}
