// From the file's rules and selectors to a Policy.
import { messageOf } from "../common/failure.ts";
import type { DeviceKind, DeviceOf, PciDevice, UsbDevice } from "../model/device.ts";
import type { Fields } from "../model/selector-fields.ts";
import { HOST_ACTIONS, type HostAction, type HostRule, type Rule } from "../model/verdict.ts";
import {
  blockConditions,
  type ConditionsOf,
  evdevConditions,
  namesVolume,
  PATTERN_FIELDS,
  pciConditions,
  usbConditions,
  VOLUME_FIELDS,
} from "../policy/conditions.ts";
import { mayDenyByDriver } from "../policy/driver-denial.ts";
import { legacyClauses, pickFields } from "../policy/legacy.ts";
import type { MatchContext } from "../policy/matchers.ts";
import { compileNameOrPattern, compilePattern } from "../policy/pattern.ts";
import { holdsBack, type Policy, type RuleEntry, RuleList } from "../policy/policy.ts";
import type { Selector } from "../policy/selector.ts";
import { SelectorList } from "../policy/selector-list.ts";
import { needsFingerprint } from "../policy/usbguard-conditions.ts";
import type { Places } from "./places.ts";
import { quote } from "./problems.ts";
import type { ConfigFile } from "./schema.ts";
import { comparesWithLegacy } from "./settings.ts";
import type { VmChecks } from "./vms.ts";

interface Switches {
  description?: string;
  enable?: boolean;
  disable?: boolean;
}

type WrittenSelector = Fields & Switches;

type WrittenRule = Switches &
  Omit<Rule, "name" | "kind" | "vms" | "userChooses"> & {
    targetVm?: string;
    allowedVms?: string[];
    allow?: WrittenSelector[];
    deny?: WrittenSelector[];
  };

type WrittenHostRule = Switches & Partial<Record<HostAction | "except", WrittenSelector[]>>;

/** What a selector was made from. */
export interface Origin {
  kind: DeviceKind;
  written: object;
  fields: Fields;
  context: MatchContext;
  /** It stands in a list that the Python tool did not have, and that legacy matching leaves alone. */
  alwaysStrict: boolean;
  /** It is the widest reading of a selector with a slip in it. */
  doubtful: boolean;
}

const CONDITIONS: { [K in DeviceKind]: ConditionsOf<DeviceOf<K>> } = {
  usb: usbConditions,
  pci: pciConditions,
  evdev: evdevConditions,
  block: blockConditions,
};

/** Without the holes that refused items leave. */
const present = <T>(list: T[] | undefined): T[] => list?.filter(() => true) ?? [];

export class PolicyBuilder {
  readonly origins = new Map<Selector<never>, Origin>();
  private readonly legacy: boolean;

  constructor(
    private readonly file: ConfigFile,
    private readonly vms: VmChecks,
    private readonly places: Places,
  ) {
    this.legacy = file.general?.matching === "legacy";
  }

  async build(): Promise<Policy> {
    const { file } = this;
    const pci = await this.rules("pci", file.pciPassthrough);
    const block = await this.rules("block", file.blockPassthrough);
    const usb = await this.rules("usb", file.usbPassthrough);
    const evdev = await this.rules("evdev", file.evdevPassthrough);
    const evdevOnUsb = new RuleList(evdev.entries.filter(({ rule }) => rule.includeUsb));
    return withDriverCheck({
      usb,
      pci,
      evdev,
      evdevOnUsb,
      block,
      blockRulesByUsb: new RuleList(
        block.entries.filter((entry) => !holdsBack(entry)).map((entry) => this.carrierRule(entry)),
      ),
      authorization: file.usbAuthorization?.enable ?? false,
      hostAllow: new SelectorList(this.certain(await this.selectors("usb", file.usbAuthorization?.hostAllow, false))),
      hostDeny: new SelectorList(await this.selectors("usb", file.usbAuthorization?.hostDeny, true)),
      hostRules: await this.hostRules(file.usbAuthorization?.hostRules),
      unmatched: file.usbAuthorization?.unmatched ?? "ask",
      exemptWhileLocked: new SelectorList(
        this.certain(await this.selectors("usb", file.usbAuthorization?.exemptWhileLocked, false, true)),
      ),
      isolatedPci: new Set(file.isolatedPciDevices?.flatMap(functionsOf)),
      pciByAddress: byAddress(pci),
      usesDriverPath: [...this.origins.values()].some(({ fields }) => fields.driverPath !== undefined),
      usesUsbInput: evdevOnUsb.entries.length > 0,
      usesFingerprint: [...this.origins.values()].some(({ fields }) => needsFingerprint(fields)),
    });
  }

  private async rules<K extends DeviceKind>(kind: K, list: WrittenRule[] | undefined): Promise<RuleList<DeviceOf<K>>> {
    const entries: RuleEntry<DeviceOf<K>>[] = [];
    for (const written of present(list).filter((rule) => !this.isOffInLegacy(rule))) {
      const {
        description: _name,
        allow,
        deny,
        targetVm,
        allowedVms: _vms,
        enable: _on,
        disable: _off,
        ...options
      } = written;
      const name = this.nameOf(written);
      const vms = this.vms.targetsOf(written, kind);
      const rule = { name, kind, vms, userChooses: targetVm === undefined, ...options };
      const allowed = await this.selectors(kind, allow, false);
      const denied = await this.selectors(kind, deny, true);
      if (vms.length === 0 && !this.vms.hasLostItsVm(written)) continue;
      const isSound = vms.length > 0 && !this.isDoubtful(written);
      const [surelyAllowed, surelyDenied] = [this.certain(allowed), this.certain(denied)];
      if (isSound) entries.push({ rule, allow: surelyAllowed, deny: new SelectorList(denied) });
      if (isSound && surelyAllowed.length === allowed.length && surelyDenied.length === denied.length) continue;
      // Whatever else the rule may be about must not fall to a later one.
      const withoutVm = { name, kind, vms: [], userChooses: false, ...(options.includeUsb && { includeUsb: true }) };
      entries.push({ rule: withoutVm, allow: allowed, deny: new SelectorList(isSound ? surelyDenied : []) });
    }
    return new RuleList(entries);
  }

  private async hostRules(list: WrittenHostRule[] | undefined): Promise<RuleList<UsbDevice, HostRule>> {
    const entries: RuleEntry<UsbDevice, HostRule>[] = [];
    for (const written of present(list)) {
      const name = this.nameOf(written);
      const [action, rival] = HOST_ACTIONS.filter((key) => written[key]);
      if (!action || rival) {
        const message = `${this.places.pathOf(written)} needs exactly one of "allow", "block" and "ask", with selectors`;
        this.places.error(written, rival ?? null, message);
        continue;
      }
      const matched = await this.selectors("usb", written[action], action !== "allow", true);
      const excepted = await this.selectors("usb", written.except, action === "allow", true);
      const all = [...matched, ...excepted];
      const doubtful = this.places.isDoubtful(written) || this.certain(all).length < all.length;
      const rule: HostRule = { name, action: doubtful ? "block" : action, doubtful };
      entries.push({ rule, allow: matched, deny: new SelectorList(doubtful ? [] : excepted) });
    }
    return new RuleList(entries);
  }

  private nameOf(rule: Switches): string {
    return this.places.pathOf(rule) + (rule.description ? ` ${quote(rule.description)}` : "");
  }

  private async selectors<K extends DeviceKind>(
    kind: K,
    list: WrittenSelector[] | undefined,
    denies: boolean,
    alwaysStrict: boolean = kind === "block",
  ): Promise<Selector<DeviceOf<K>>[]> {
    const selectors: Selector<DeviceOf<K>>[] = [];
    for (const written of present(list).filter((selector) => !this.isOffInLegacy(selector))) {
      const { description: _description, enable: _enable, disable: _disable, ...fields } = written;
      const legacy = this.legacy && !alwaysStrict;
      const context = { patterns: await this.patterns(written, legacy), legacy, denies };
      const origin = { kind, written, fields, context, alwaysStrict, doubtful: this.isDoubtful(written) };
      const clauses = this.clausesOf(origin).map((part) => ({
        fields: part,
        conditions: CONDITIONS[kind](part, context),
      }));
      const selector = { name: this.places.pathOf(written), clauses };
      this.origins.set(selector, origin);
      selectors.push(selector);
    }
    return selectors;
  }

  /** Legacy matching of a JSON file is the Python tool's, slips and all. */
  private isDoubtful(written: object): boolean {
    return this.places.isDoubtful(written) && !(this.legacy && this.places.isJson);
  }

  private certain<D>(selectors: readonly Selector<D>[]): Selector<D>[] {
    return selectors.filter((selector) => !this.origins.get(selector)?.doubtful);
  }

  private clausesOf({ kind, written, fields, context, doubtful }: Origin): Fields[] {
    // In legacy matching, a field that is lost could have matched any device by itself.
    if (doubtful) return [context.legacy ? {} : fields];
    if (!context.legacy || kind === "block") return Object.keys(fields).length > 0 ? [fields] : [];
    return this.isNull(written, "removable") ? [] : legacyClauses(kind, fields);
  }

  private isNull(written: object, key: string): boolean {
    return !(key in written) && this.places.source(written, key) !== undefined;
  }

  /** The Python tool takes `enable: null` for false. */
  private isOffInLegacy(written: Switches): boolean {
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

  /** Before a stick has a disk, only its USB fields can be told. A selector with none does not vouch for any stick. */
  private carrierRule({ rule, allow, deny }: RuleEntry<DeviceOf<"block">>): RuleEntry<UsbDevice> {
    const usbPart = (selector: Selector<never>): Selector<UsbDevice>[] => {
      const origin = this.origins.get(selector);
      if (!origin || (origin.context.denies && namesVolume(origin.fields))) return [];
      const fields = pickFields(origin.fields, (name) => !VOLUME_FIELDS.includes(name));
      const conditions = usbConditions(fields, origin.context);
      return conditions.length > 0 || origin.doubtful
        ? [{ name: selector.name, clauses: [{ fields, conditions }] }]
        : [];
    };
    return { rule, allow: allow.flatMap(usbPart), deny: new SelectorList(deny.selectors.flatMap(usbPart)) };
  }
}

/** A closure that the builder made would keep the builder, and with it the file's syntax tree, for the daemon's life. */
function withDriverCheck(rest: Omit<Policy, "mayDenyByDriver">): Policy {
  const policy: Policy = { ...rest, mayDenyByDriver: (device) => mayDenyByDriver(policy, device) };
  return policy;
}

const PCI_FUNCTIONS = [..."01234567"];

/** `0000:01:00.*` stands for every function of a card. */
function functionsOf(address: string): string[] {
  return address.endsWith("*") ? PCI_FUNCTIONS.map((digit) => address.replace("*", digit)) : [address];
}

function byAddress(rules: RuleList<PciDevice>): Map<string, Selector<PciDevice>[]> {
  const selectors = new Map<string, Selector<PciDevice>[]>();
  for (const selector of rules.entries.flatMap((entry) => entry.allow)) {
    const address = selector.clauses[0]?.fields.address;
    for (const card of address ? functionsOf(address) : []) {
      const earlier = selectors.get(card);
      if (earlier) earlier.push(selector);
      else selectors.set(card, [selector]);
    }
  }
  return selectors;
}
