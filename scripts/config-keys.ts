// The keys of the config file, in the groups in which vhotplug-config(5) and the manual list them.
import { published } from "../src/config/schema/schema.ts";
import { isCommonKey, isSelector, pathTo, type Shape } from "../src/config/schema/shape.ts";

export interface ConfigKey {
  name: string;
  description: string;
  /** Such as `true | false`. Empty where the description says enough. */
  values: string;
  default?: string;
}

/** By title. */
export type KeyGroups = Map<string, ConfigKey[]>;

/** The titles, by the key of the list of rules. */
const KINDS: Record<string, string> = {
  usbPassthrough: "USB",
  pciPassthrough: "PCI",
  evdevPassthrough: "Input",
  blockPassthrough: "Disk",
};

const ROOT = published.config as Shape;

/** A key that means the same in all rules is listed once, and so is a USB field that selectors of disks have too. */
export function configKeyGroups(): KeyGroups {
  const rules = Object.entries(KINDS).map(([key, kind]) => ({ kind, rule: inside(ROOT, key) }));
  const shared = keysIn(inside(ROOT, "usbPassthrough")).filter(({ name, description }) =>
    rules.every(({ rule }) => keysIn(rule).some((key) => key.name === name && key.description === description)),
  );
  const usbFields = keysIn(inside(inside(ROOT, "usbPassthrough"), "allow"));
  return new Map([
    ...settingsIn(ROOT, ""),
    ["All rules", shared],
    ...rules.map(({ kind, rule }) => [`${kind} rules`, without(keysIn(rule), shared)] as const),
    ...rules.map(({ kind, rule }) => {
      const fields = keysIn(inside(rule, "allow"));
      return [`${kind} selectors`, kind === "Disk" ? without(fields, usbFields) : fields] as const;
    }),
  ]);
}

/** This mapping and all below it, except passthrough rules and selectors. */
function settingsIn(shape: Shape, path: string): [string, ConfigKey[]][] {
  const below = Object.keys(shape.properties ?? {}).flatMap((key) => {
    const inner = inside(shape, key);
    return inner.properties && !isSelector(inner) && !(key in KINDS) ? settingsIn(inner, pathTo(path, key)) : [];
  });
  return [[path || "Top level", keysIn(shape)], ...below];
}

/** The value of a key, or an item of it if that is a list. */
function inside(shape: Shape, key: string): Shape {
  const value = shape.properties?.[key];
  if (!value) throw new Error(`the schema has no key ${key} here`);
  return value.items ?? value;
}

function without(keys: ConfigKey[], others: ConfigKey[]): ConfigKey[] {
  return keys.filter(({ name }) => others.every((other) => other.name !== name));
}

function keysIn(mapping: Shape): ConfigKey[] {
  return Object.entries(mapping.properties ?? {})
    .filter(([name]) => !isCommonKey(mapping, name))
    .map(([name, shape]) => ({
      name,
      description: (shape as { description?: string }).description ?? "",
      values: valuesOf(shape),
      ...(shape.default !== undefined && !Array.isArray(shape.default) && { default: String(shape.default) }),
    }));
}

function valuesOf({ type: [type], items, enum: choices, minimum, maximum, examples }: Shape): string {
  if (items) return items.enum ? `a list; each is ${valuesOf(items)}` : "a list";
  if (choices) return choices.filter((choice) => choice !== null).join(" | ");
  if (type === "boolean") return "true | false";
  return maximum === undefined ? "" : `${minimum} to ${maximum}${examples ? ", or a class name" : ""}`;
}
