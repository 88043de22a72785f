// From one USBGuard rule to selectors. Where the two cannot mean the same, the selectors let in less.

import { orNull } from "../../common/failure.ts";
import { CONNECT_TYPES, HASH_SHAPE } from "../../model/device.ts";
import type { UsbFields } from "../../model/selector-fields.ts";
import { type Attribute, type AttributeName, type Operator, parseRuleLine, type UsbguardRule } from "./rule-parser.ts";

/** Sets on several attributes need a selector for each combination. A rule may have this many beyond its values. */
const MAX_COMBINATIONS = 1000;

const GNOME_LABEL = "GNOME_SETTINGS_DAEMON_RULE";

const INTERFACE_FIELDS = {
  "all-of": "interfacesAllOf",
  "one-of": "interfacesOneOf",
  "none-of": "interfacesNoneOf",
  equals: "interfacesEquals",
  "equals-ordered": "interfacesEqualsOrdered",
  "match-all": "interfacesMatchAll",
} as const satisfies Record<Operator, keyof UsbFields>;

type SingleValued = Exclude<AttributeName, "with-interface" | "label" | "if">;

/** The fields that a device with this value has. Null if no device can have it. */
const FIELDS: Record<SingleValued, (value: string) => UsbFields | null> = {
  id(value) {
    const [vendorId, productId] = value.toLowerCase().split(":");
    return { ...(vendorId !== "*" && { vendorId }), ...(productId !== "*" && { productId }) };
  },
  name: (value) => (value === "" ? { lacks: ["name"] } : { exactName: value }),
  serial: (value) => (value === "" ? { lacks: ["serial"] } : { exactSerial: value }),
  hash: (value) => (HASH_SHAPE.test(value) ? { hash: value } : null),
  "parent-hash": (value) => (HASH_SHAPE.test(value) ? { parentHash: value } : null),
  "via-port": (value) => (/^\d+-\d+(?:\.\d+)*$/.test(value) ? { path: value } : null),
  "with-connect-type"(value) {
    const connectType = CONNECT_TYPES.find((type) => type === value);
    return connectType ? { connectType } : null;
  },
};

export interface Translation {
  /** Any one will do. One without fields matches every device. With none, the rule is left out. */
  match: UsbFields[];
  except: UsbFields[];
  ifAllowed: UsbFields[];
  unlessAllowed: UsbFields[];
  labels: string[];
  /** How it differs from the original, or why it is left out. */
  warnings: string[];
}

export function translate(rule: UsbguardRule): Translation {
  return new Translator(rule).translate();
}

/** A root hub has a port such as usb1, or the Linux Foundation's id and no connect type. */
export function isAboutController({ attributes }: UsbguardRule): boolean {
  const only = (name: AttributeName, shape: RegExp): boolean =>
    attributes.some(
      (attribute) =>
        attribute.name === name &&
        !["none-of", "match-all"].includes(attribute.operator) &&
        attribute.values.every((value) => value !== null && shape.test(value)),
    );
  return only("via-port", /^usb\d+$/) || (only("id", /^1d6b:/) && only("with-connect-type", /^$/));
}

class Translator {
  private readonly result: Translation = {
    match: [],
    except: [],
    ifAllowed: [],
    unlessAllowed: [],
    labels: [],
    warnings: [],
  };
  private readonly allows: boolean;

  constructor(private readonly rule: UsbguardRule) {
    this.allows = rule.target === "allow";
  }

  translate(): Translation {
    const { result } = this;
    const choices = this.rule.attributes.map((attribute) => this.choicesFor(attribute));
    if (choices.some(({ length }) => length === 0)) return result;
    const product = choices.reduce((count, { length }) => count * length, 1);
    if (product <= MAX_COMBINATIONS + choices.flat().length) return { ...result, match: combinations(choices) };

    this.inexpressible(`its sets make ${product} combinations, which is too many`, "uses only its largest set");
    if (this.allows) return result;
    const largest = choices.reduce((a, b) => (b.length > a.length ? b : a));
    return { ...result, match: combinations(choices.filter((one) => one === largest || one.length === 1)) };
  }

  /** The ways in which a device can satisfy the attribute. */
  private choicesFor(attribute: Attribute): UsbFields[] {
    const { name, operator } = attribute;
    const values = attribute.values.filter((value) => value !== null);
    if (name === "with-interface") return [{ [INTERFACE_FIELDS[operator]]: values.map((one) => one.toLowerCase()) }];
    if (name === "if") {
      const mustAllHold = operator !== "one-of" || values.length === 1;
      const rest = values.filter((one) => !(mustAllHold && this.takesAllowedMatches(one, operator === "none-of")));
      return rest.length === 0 || this.conditions(operator, rest) ? [{}] : [];
    }
    if (name === "label") {
      this.result.labels.push(...values);
      if (values.includes(GNOME_LABEL))
        this.warn("GNOME added this rule, and guards a locked screen by other means; set holdWhileLocked for that");
      return [{}];
    }
    if (name === "id" && values.some((id) => id !== id.toLowerCase())) {
      this.warn("USBGuard matches no device by an id with capital letters, but vhotplug ignores their case");
    }
    const choices = this.singleValued(name, attribute);
    if (choices.length === 0) this.warn(`no device can match this ${name}, so the rule is left out`);
    return choices;
  }

  /** A device has exactly one value of each of these attributes, so a set is a choice among values. */
  private singleValued(name: SingleValued, { operator, values }: Attribute): UsbFields[] {
    const fields = values.map((value) => (value === null ? null : FIELDS[name](value)));
    const possible = fields.filter((one) => one !== null);
    switch (operator) {
      case "equals":
      case "equals-ordered":
        return values.length === 1 ? possible : [];
      case "one-of":
        return possible;
      case "all-of":
        return combinations(fields.map((one) => (one ? [one] : [])));
      case "none-of":
        this.result.except.push(...possible);
        return possible.some((one) => Object.keys(one).length === 0) ? [] : [{}];
      case "match-all":
        return this.matchAll(name, possible);
    }
  }

  /** By its manual this is `one-of`, but USBGuard's code does otherwise. */
  private matchAll(name: SingleValued, possible: UsbFields[]): UsbFields[] {
    if (name === "id") {
      const exact = possible.filter(({ productId }) => productId !== undefined);
      if (exact.length < possible.length) this.warn("match-all ignores the ids that have a *, as it does in USBGuard");
      return exact;
    }
    const outcome = this.allows ? "here it allows only the listed values" : "so it does here";
    this.warn(`in USBGuard, match-all on ${name} holds for every device, and ${outcome}`);
    return this.allows ? possible : [{}];
  }

  /** Turns the condition into `ifAllowed` or `unlessAllowed`, if it is an `allowed-matches` that these can express. */
  private takesAllowedMatches(condition: string, isInverted: boolean): boolean {
    const [, not, query] = /^(!?)allowed-matches\((.*)\)$/s.exec(condition) ?? [];
    const rule = query === undefined ? null : orNull(() => parseRuleLine(`allow ${query}`, "").rule);
    if (!rule || isAboutController(rule)) return false;
    const { match, except, warnings } = translate(rule);
    const list = this.result[Boolean(not) === isInverted ? "ifAllowed" : "unlessAllowed"];
    // A list is satisfied by any one match, so it cannot ask for two devices.
    if (except.length > 0 || warnings.length > 0 || (list === this.result.ifAllowed && list.length > 0)) return false;
    list.push(...match);
    return true;
  }

  /** Whether the rule is to apply. Only `true` and `false` can be evaluated here. */
  private conditions(operator: Operator, conditions: string[]): boolean {
    const isFixed = (condition: string): boolean => /^!?(?:true|false)\b/.test(condition);
    const holdsIfOthers = (others: boolean): boolean => {
      const results = conditions.map((condition) => (isFixed(condition) ? /^(?:true|!false)/.test(condition) : others));
      if (operator === "one-of") return results.includes(true);
      return !results.includes(operator === "none-of");
    };
    if (holdsIfOthers(true) !== holdsIfOthers(false)) {
      const others = conditions.filter((condition) => !isFixed(condition));
      this.inexpressible(`vhotplug has no condition like ${others.join(" or ")}`, "always applies");
      return !this.allows;
    }
    if (!holdsIfOthers(true)) this.warn("its condition is never true, so the rule is left out");
    return holdsIfOthers(true);
  }

  private inexpressible(cause: string, effectOnBlockRule: string): void {
    this.warn(`${cause}, so the rule ${this.allows ? "is left out" : effectOnBlockRule}`);
  }

  private warn(message: string): void {
    this.result.warnings.push(message);
  }
}

/** Takes one choice from each list, in every way that does not contradict itself. */
function combinations(choices: UsbFields[][]): UsbFields[] {
  let combined: UsbFields[] = [{}];
  for (const options of choices) combined = combined.flatMap((a) => options.flatMap((b) => merge(a, b) ?? []));
  return combined;
}

function merge(a: UsbFields, b: UsbFields): UsbFields | null {
  const shared = (Object.keys(b) as (keyof UsbFields)[]).filter((key) => key !== "lacks" && key in a);
  if (shared.some((key) => a[key] !== b[key])) return null;
  return { ...a, ...b, ...(a.lacks && b.lacks && { lacks: [...new Set([...a.lacks, ...b.lacks])] }) };
}
