import type { FieldName, Fields } from "../model/selector-fields.ts";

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
