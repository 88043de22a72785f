// From the file's rules and selectors to a Policy.
import { messageOf } from "../common/failure.ts";
import type { DeviceKind, DeviceOf, PciDevice, UsbDevice } from "../model/device.ts";
import type { Fields } from "../model/selector-fields.ts";
import type { Rule } from "../model/verdict.ts";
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
import { compilePattern } from "../policy/pattern.ts";
import { type Policy, type RuleEntry, RuleList } from "../policy/policy.ts";
import type { Selector } from "../policy/selector.ts";
import { SelectorList } from "../policy/selector-list.ts";
import type { Places } from "./places.ts";
import { quote } from "./problems.ts";
import type { ConfigFile } from "./schema.ts";
import type { Vms } from "./vms.ts";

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
    crosvmUseRootBus?: boolean;
  };

/** What a selector was made from. */
export interface Origin {
  kind: DeviceKind;
  written: object;
  fields: Fields;
  context: MatchContext;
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
    private readonly vms: Vms,
    private readonly places: Places,
  ) {
    this.legacy = file.general?.matching === "legacy";
  }

  async build(): Promise<Policy> {
    const { file } = this;
    const pci = await this.rules("pci", file.pciPassthrough);
    const block = await this.rules("block", file.blockPassthrough);
    const policy: Policy = {
      usb: await this.rules("usb", file.usbPassthrough),
      pci,
      evdev: await this.rules("evdev", file.evdevPassthrough),
      block,
      blockRulesByUsb: new RuleList(block.entries.map((entry) => this.carrierRule(entry))),
      authorization: file.usbAuthorization?.enable ?? false,
      hostAllow: new SelectorList(await this.selectors("usb", file.usbAuthorization?.hostAllow, false)),
      hostDeny: new SelectorList(await this.selectors("usb", file.usbAuthorization?.hostDeny, true)),
      isolatedPci: new Set(file.isolatedPciDevices),
      pciByAddress: byAddress(pci),
      usesDriverPath: [...this.origins.values()].some(({ fields }) => fields.driverPath !== undefined),
      mayDenyByDriver: (device) => mayDenyByDriver(policy, device),
    };
    return policy;
  }

  private async rules<K extends DeviceKind>(kind: K, list: WrittenRule[] | undefined): Promise<RuleList<DeviceOf<K>>> {
    const entries: RuleEntry<DeviceOf<K>>[] = [];
    for (const written of present(list).filter((rule) => !this.isOffInLegacy(rule))) {
      const {
        description,
        allow,
        deny,
        targetVm,
        allowedVms: _vms,
        enable: _on,
        disable: _off,
        crosvmUseRootBus: _ignored,
        ...options
      } = written;
      const name = this.places.pathOf(written) + (description ? ` ${quote(description)}` : "");
      const vms = this.vms.targetsOf(written, kind);
      const entry = {
        rule: { name, kind, vms, userChooses: targetVm === undefined, ...options },
        allow: await this.selectors(kind, allow, false),
        deny: new SelectorList(await this.selectors(kind, deny, true)),
      };
      if (vms.length > 0) entries.push(entry);
    }
    return new RuleList(entries);
  }

  private async selectors<K extends DeviceKind>(
    kind: K,
    list: WrittenSelector[] | undefined,
    denies: boolean,
  ): Promise<Selector<DeviceOf<K>>[]> {
    const selectors: Selector<DeviceOf<K>>[] = [];
    for (const written of present(list).filter((selector) => !this.isOffInLegacy(selector))) {
      const { description: _description, enable: _enable, disable: _disable, ...fields } = written;
      const context = {
        patterns: await this.patterns(written),
        legacy: this.legacy && kind !== "block",
        denies,
      };
      const origin = { kind, written, fields, context };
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

  private clausesOf({ kind, written, fields }: Origin): Fields[] {
    if (!this.legacy || kind === "block") return Object.keys(fields).length > 0 ? [fields] : [];
    return this.isNull(written, "removable") ? [] : legacyClauses(kind, fields);
  }

  private isNull(written: object, key: string): boolean {
    return !(key in written) && this.places.source(written, key) !== undefined;
  }

  /** The Python tool takes `enable: null` for false. */
  private isOffInLegacy(written: Switches): boolean {
    const { places, file } = this;
    if (!this.isNull(written, "enable") || places.source(written, "disable")) return false;
    if (file.general?.matching !== "strict") {
      const message = "is off in legacy matching, but on in strict matching; set enable to true or false";
      places.warn(written, "enable", `${places.pathOf(written)} ${message}`);
    }
    return this.legacy;
  }

  private async patterns(written: WrittenSelector): Promise<MatchContext["patterns"]> {
    const patterns: MatchContext["patterns"] = {};
    for (const field of PATTERN_FIELDS) {
      const source = written[field];
      if (typeof source !== "string") continue;
      try {
        patterns[field] = await compilePattern(source);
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
      return conditions.length > 0 ? [{ name: selector.name, clauses: [{ fields, conditions }] }] : [];
    };
    return { rule, allow: allow.flatMap(usbPart), deny: new SelectorList(deny.selectors.flatMap(usbPart)) };
  }
}

function byAddress(rules: RuleList<PciDevice>): Map<string, Selector<PciDevice>[]> {
  const selectors = new Map<string, Selector<PciDevice>[]>();
  for (const selector of rules.entries.flatMap((entry) => entry.allow)) {
    const address = selector.clauses[0]?.fields.address;
    if (address) selectors.set(address, [...(selectors.get(address) ?? []), selector]);
  }
  return selectors;
}
