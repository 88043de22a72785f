// From the file's selectors to the conditions that a device must meet.
import { messageOf } from "../../common/failure.ts";
import type { DeviceKind, DeviceOf, UsbDevice } from "../../model/device.ts";
import type { Fields } from "../../model/selector-fields.ts";
import { asUdevSerial } from "../../model/udev-text.ts";
import { CONDITIONS, namesVolume, PATTERN_FIELDS, VOLUME_FIELDS } from "../../policy/selectors/conditions.ts";
import { legacyClauses, pickFields } from "../../policy/selectors/legacy.ts";
import { compileNameOrPattern, compilePattern } from "../../policy/selectors/pattern.ts";
import type { MatchContext, Selector } from "../../policy/selectors/selector.ts";
import { comparesWithLegacy } from "../lint/settings.ts";
import { quote } from "../problems.ts";
import type { Places } from "../schema/places.ts";
import type { ConfigFile } from "../schema/schema.ts";
import { COMMON_KEYS, CONFIG_SHAPE } from "../schema/shape.ts";

export interface Switches {
  description?: string;
  enable?: boolean;
  disable?: boolean;
}

export type WrittenSelector = Fields & Switches;

/** What a selector was made from. */
export interface Origin {
  kind: DeviceKind;
  written: object;
  fields: Fields;
  context: MatchContext;
  /** It stands in a list that the Python tool did not have, and that legacy matching leaves alone. */
  alwaysStrict: boolean;
}

/** The fields of each kind of selector. */
const FIELD_SHAPES = Object.values(CONFIG_SHAPE.properties ?? {}).map(
  (rules) => rules.items?.properties?.allow?.items?.properties,
);

/** Without the holes that refused items leave. */
export const withoutHoles = <T>(list: T[] | undefined): T[] => list?.filter(() => true) ?? [];

export class SelectorBuilder {
  readonly origins = new Map<Selector<never>, Origin>();
  private readonly legacy: boolean;

  constructor(
    private readonly file: ConfigFile,
    private readonly places: Places,
  ) {
    this.legacy = file.general?.matching === "legacy";
  }

  /** `denies` says that the list refuses devices. */
  async build<K extends DeviceKind>(
    kind: K,
    list: WrittenSelector[] | undefined,
    denies: boolean,
    alwaysStrict: boolean = kind === "block",
  ): Promise<Selector<DeviceOf<K>>[]> {
    const selectors: Selector<DeviceOf<K>>[] = [];
    for (const written of withoutHoles(list).filter((selector) => !this.isOffInLegacy(selector))) {
      const { description: _description, enable: _enable, disable: _disable, ...fields } = written;
      const legacy = this.legacy && !alwaysStrict;
      const context = { patterns: await this.patterns(written, legacy), legacy, denies };
      const origin = { kind, written, fields, context, alwaysStrict };
      const clauses = this.clausesOf(origin).map((part) => ({
        fields: part,
        conditions: CONDITIONS[kind](part, context),
      }));
      const selector = { name: this.places.pathOf(written), clauses };
      this.origins.set(selector, origin);
      selectors.push(selector);
    }
    checkSelectors(withoutHoles(list), this.places);
    return selectors;
  }

  /** A block selector reduced to its USB fields. Empty if it then says nothing about a USB device. */
  usbPartOf(selector: Selector<never>): Selector<UsbDevice>[] {
    const origin = this.origins.get(selector);
    if (!origin || (origin.context.denies && namesVolume(origin.fields))) return [];
    const fields = pickFields(origin.fields, (name) => !VOLUME_FIELDS.includes(name));
    const conditions = CONDITIONS.usb(fields, origin.context);
    return conditions.length > 0 ? [{ name: selector.name, clauses: [{ fields, conditions }] }] : [];
  }

  private clausesOf({ kind, written, fields, context }: Origin): Fields[] {
    if (!context.legacy || kind === "block") return Object.keys(fields).length > 0 ? [fields] : [];
    return this.isNull(written, "removable") ? [] : legacyClauses(kind, fields);
  }

  private isNull(written: object, key: string): boolean {
    return !(key in written) && this.places.source(written, key) !== undefined;
  }

  /** The Python tool takes `enable: null` for false. */
  isOffInLegacy(written: Switches): boolean {
    const { places, file } = this;
    if (!this.isNull(written, "enable") || places.source(written, "disable")) return false;
    if (comparesWithLegacy(file, places)) {
      const message = "is off in legacy matching, but on in strict matching; set enable to true or false";
      places.warn(written, "enable", `${places.pathOf(written)} ${message}`);
    }
    return this.legacy;
  }

  private async patterns(written: WrittenSelector, legacy: boolean): Promise<MatchContext["patterns"]> {
    const patterns: MatchContext["patterns"] = {};
    for (const field of PATTERN_FIELDS) {
      const source = written[field];
      if (typeof source !== "string") continue;
      try {
        patterns[field] = await (legacy ? compilePattern(source) : compileNameOrPattern(source));
      } catch (error) {
        this.places.error(written, field, `bad pattern ${quote(source)} for ${field}: ${messageOf(error)}`);
      }
    }
    return patterns;
  }
}

/** Refuses the selectors of one list that would match more, or deny less, than they seem to. */
function checkSelectors(list: readonly Fields[], places: Places): void {
  for (const [index, selector] of list.entries()) {
    if (selector.serial !== undefined && asUdevSerial(selector.serial) === null) {
      const cause = "udev discards a serial number with a comma or a letter outside ASCII";
      places.refuse(selector, "serial", `no device has this serial, as ${cause}; select it by socket`);
    }
    const previous = list[index - 1];
    const keys = previous && (partedFields(selector, previous) ?? partedFields(previous, selector));
    const fix = places.isJson ? "put them in one if both must" : "remove the dash between them";
    if (keys) places.fault(selector, null, `${keys} are in separate selectors, so either alone would match; ${fix}`);
  }
}

/** Such as `- productId` after `- vendorId`: a field that only narrows one of its neighbour's. */
function partedFields(own: Fields, neighbour: Fields): string | undefined {
  const names = Object.keys(own).filter((name) => !COMMON_KEYS.includes(name));
  if (names.some((name) => name in neighbour)) return undefined;
  for (const name of names) {
    const bases = FIELD_SHAPES.flatMap((fields) => fields?.[name]?.["x-narrows"] ?? []);
    const base = bases.find((other) => other in neighbour);
    if (base && !bases.some((other) => other in own)) return `"${name}" and "${base}"`;
  }
  return undefined;
}
