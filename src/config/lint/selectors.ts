// Finds selectors that probably do not do what was meant.
import type { Device } from "../../model/device.ts";
import type { Fields } from "../../model/selector-fields.ts";
import { USB_CLASSES } from "../../model/usb-classes.ts";
import { hostEntries, type Policy, type RuleEntry } from "../../policy/policy.ts";
import { namesVolume, VOLUME_FIELDS } from "../../policy/selectors/conditions.ts";
import { hasNewerFields, legacyClauses, pickFields } from "../../policy/selectors/legacy.ts";
import { describeFields, type Selector } from "../../policy/selectors/selector.ts";
import type { Origin } from "../build/selectors.ts";
import type { Places } from "../schema/places.ts";

type AnySelector = Selector<never>;

/** The search for a shadowed selector tries each set of field names, so it must not grow with the file. */
const MAX_FIELD_SETS = 64;

/** Warns of selectors that match nothing, are shadowed, or meant something else to the Python tool. */
export function lintSelectors(
  policy: Policy,
  origins: ReadonlyMap<AnySelector, Origin>,
  places: Places,
  comparesWithLegacy: boolean,
): void {
  const warn = (selector: AnySelector, message: string | null): void => {
    const origin = origins.get(selector);
    if (origin && message) places.warn(origin.written, null, `${selector.name} ${message}`);
  };
  for (const [selector, origin] of origins) {
    const difference = comparesWithLegacy ? legacyDifference(origin, places) : null;
    warn(selector, difference ?? whyNothingMatches(selector, origin));
    if (origin.kind === "block" && !origin.context.denies) warn(selector, diskHazard(origin.fields, policy));
  }
  const usbWinners = findShadowed(policy.usb.entries, warn);
  findShadowed(policy.pci.entries, warn);
  // A rule without includeUsb leaves the devices on USB to a later one that has it.
  findShadowed(
    policy.evdev.entries.filter(({ rule }) => !rule.includeUsb),
    warn,
  );
  findShadowed(policy.evdevOnUsb.entries, warn);
  findShadowed(policy.block.entries, warn);
  for (const { rule, allow, deny } of hostEntries(policy)) {
    for (const selector of allow) warn(selector, usbWinners.shadowOver(selector));
    if (deny.length === 0 && !rule.conditions?.length) usbWinners.add(allow);
  }
}

function whyNothingMatches({ name, clauses }: AnySelector, { kind, fields, context }: Origin): string | null {
  if (Object.keys(fields).length === 0) return "matches nothing, as it has no field with a value";
  if (clauses.length === 0) return "matches nothing in legacy matching";
  const emptyList = Object.entries(fields).find(([, value]) => Array.isArray(value) && value.length === 0)?.[0];
  if (emptyList) return `matches nothing, as its ${emptyList} list is empty`;
  if (clauses.length > 1) return null;
  const { interfaceClass, deviceClass, onlyInterfaces, driverPath, property, value } = fields;
  if (value !== undefined && property === undefined && !context.legacy)
    return 'matches nothing, as "value" needs "property"';
  if (interfaceClass !== undefined && onlyInterfaces?.includes(interfaceClass) === false) {
    return "matches nothing, as its interfaceClass is not among its onlyInterfaces";
  }
  if (driverPath && interfaceClass && interfaceClass !== USB_CLASSES["vendor-specific"]) {
    return "matches nothing, as driverPath is tried only when every interface has class 0 or 255";
  }
  const wantsHub = kind === "usb" && [interfaceClass, deviceClass].includes(USB_CLASSES.hub);
  return wantsHub && /^usbPassthrough.*allow/.test(name)
    ? "matches nothing, as hubs stay with the host; use path or socket for what is behind one"
    : null;
}

function legacyDifference({ kind, fields, written, context, alwaysStrict }: Origin, places: Places): string | null {
  const count = Object.keys(fields).length;
  // A selector with fields that the Python tool lacked was not written for it.
  if (alwaysStrict || kind === "block" || count === 0 || (hasNewerFields(fields) && !context.legacy)) return null;
  const nullRemovable = !fields.removable && places.source(written, "removable");
  const groups = nullRemovable ? [] : legacyClauses(kind, fields);
  const isSame = groups.length === 1 && Object.keys(groups[0] ?? {}).length === count;
  if (isSame && !(fields.vendorName ?? fields.productName)) return null;
  const alternatives = groups.map((group) => describeFields(group)).join(", or ");
  const [strict, legacy] = isSame
    ? ["is compared with udev's name and the device's own name", "is compared only with udev's name"]
    : [`needs ${describeFields(fields)}`, groups.length === 0 ? "matches nothing" : `needs only ${alternatives}`];
  return context.legacy
    ? `${legacy} in legacy matching. In strict matching, it ${strict}`
    : `${strict}. In the Python vhotplug, it ${legacy}. ` +
        'Set general.matching to "legacy" for that meaning, or to "strict" for this one';
}

function diskHazard(fields: Fields, policy: Policy): string | null {
  const names = Object.keys(fields);
  if (names.length === 0 || fields.link || names.some((name) => !VOLUME_FIELDS.includes(name))) return null;
  if (names.join() === "partition") return "matches every idle disk, internal ones too; add a USB field, label or uuid";
  return policy.authorization
    ? "has no USB field, so a stick with that filesystem must be authorized in some other way"
    : null;
}

/** Returns the selectors that win whenever they match. */
function findShadowed<D extends Device>(
  entries: readonly RuleEntry<D>[],
  warn: (selector: AnySelector, message: string | null) => void,
): Coverage {
  const winners = new Coverage();
  for (const { rule, allow, deny } of entries) {
    const denied = new Coverage();
    denied.add(deny);
    for (const selector of allow) {
      // A selector for a whole disk takes none of its partitions.
      const forVolume = rule.kind === "block" && selector.clauses.some((clause) => namesVolume(clause.fields));
      warn(selector, denied.shadowOver(selector) ?? winners.shadowOver(selector, forVolume ? namesVolume : undefined));
    }
    if (deny.length === 0) winners.add(allow);
  }
  return winners;
}

/** Finds a selector that asks for no more than another does. Lookups go by sets of field names, which are few. */
class Coverage {
  private readonly byNames = new Map<string, { sample: Fields; selectors: Map<string, AnySelector> }>();

  add(selectors: readonly AnySelector[]): void {
    for (const selector of selectors) {
      for (const clause of selector.clauses) {
        const fields = pickFields(clause.fields, (name) => name !== "any" || !clause.fields.any);
        const names = Object.keys(fields).sort().join();
        if (this.byNames.size >= MAX_FIELD_SETS && !this.byNames.has(names)) continue;
        const group = this.byNames.get(names) ?? { sample: fields, selectors: new Map() };
        const key = valuesOf(fields, group.sample);
        if (!group.selectors.has(key)) group.selectors.set(key, selector);
        this.byNames.set(names, group);
      }
    }
  }

  shadowOver({ clauses }: AnySelector, eligible: (fields: Fields) => boolean = () => true): string | null {
    const covers = clauses.map(({ fields }) => this.find(fields, eligible)?.name);
    if (covers.length === 0 || covers.includes(undefined)) return null;
    return `is shadowed by ${[...new Set(covers)].join(" and ")}, which always matches first; reorder or remove one`;
  }

  private find(fields: Fields, eligible: (fields: Fields) => boolean): AnySelector | undefined {
    for (const { sample, selectors } of this.byNames.values()) {
      if (!eligible(sample)) continue;
      for (const path of withSubtrees(fields.path)) {
        for (const socket of withSubtrees(fields.socket)) {
          const found = selectors.get(valuesOf({ ...fields, path, socket }, sample));
          if (found) return found;
        }
      }
    }
    return undefined;
  }
}

/** Every way to select a place. For 1-2.4: itself, 1-* and 1-2.*. */
function withSubtrees(place: string | undefined): (string | undefined)[] {
  const separators = [...(place?.matchAll(/[-./](?=[\d.*]+$)/g) ?? [])];
  return [place, ...separators.map(({ index }) => `${place?.slice(0, index + 1)}*`)];
}

function valuesOf(fields: Fields, sample: Fields): string {
  return JSON.stringify(Object.keys(sample).map((name) => fields[name as keyof Fields]));
}
