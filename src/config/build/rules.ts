// From the file's rules to a Policy.

import type { DeviceKind, DeviceOf, UsbDevice } from "../../model/device.ts";
import { HOST_ACTIONS, type HostAction, type Rule } from "../../model/verdict.ts";
import { mayDenyByDriver } from "../../policy/driver-denial.ts";
import {
  type ConditionalRule,
  type HostCondition,
  type Policy,
  type RuleEntry,
  RuleList,
} from "../../policy/policy.ts";
import type { Selector } from "../../policy/selectors/selector.ts";
import { needsFingerprint } from "../../policy/selectors/usbguard-conditions.ts";
import { quote } from "../problems.ts";
import type { Places } from "../schema/places.ts";
import type { ConfigFile } from "../schema/schema.ts";
import { type SelectorBuilder, type Switches, type WrittenSelector, withoutHoles } from "./selectors.ts";
import type { VmChecks } from "./vms.ts";

type WrittenRule = Switches &
  Omit<Rule, "name" | "kind" | "vms" | "userChooses"> & {
    targetVm?: string;
    allowedVms?: string[];
    allow?: WrittenSelector[];
    deny?: WrittenSelector[];
  };

type WrittenHostRule = Switches &
  Partial<Record<HostAction | "except" | "ifAllowed" | "unlessAllowed", WrittenSelector[]>>;

export class PolicyBuilder {
  constructor(
    private readonly file: ConfigFile,
    private readonly vms: VmChecks,
    private readonly selectors: SelectorBuilder,
    private readonly places: Places,
  ) {}

  async build(): Promise<Policy> {
    const { file, selectors } = this;
    const block = await this.rules("block", file.blockPassthrough);
    const evdev = await this.rules("evdev", file.evdevPassthrough);
    const evdevOnUsb = new RuleList(evdev.entries.filter(({ rule }) => rule.includeUsb));
    const { enable = false, unmatched = "ask", ...forHost } = file.usbAuthorization ?? {};
    return withDriverCheck({
      usb: await this.rules("usb", file.usbPassthrough),
      pci: await this.rules("pci", file.pciPassthrough),
      evdev,
      evdevOnUsb,
      block,
      blockRulesByUsb: new RuleList(block.entries.map((entry) => this.asUsbRule(entry))),
      authorization: enable,
      hostAllow: await selectors.build("usb", forHost.hostAllow, false),
      hostDeny: await selectors.build("usb", forHost.hostDeny, true),
      hostRules: await this.hostRules(forHost.hostRules),
      unmatched,
      exemptWhileLocked: await selectors.build("usb", forHost.exemptWhileLocked, false, true),
      isolatedPci: new Set(file.isolatedPciDevices?.flatMap(functionsOf)),
      usesDriverPath: [...selectors.origins.values()].some(({ fields }) => fields.driverPath !== undefined),
      usesInput: evdev.entries.length > 0,
      usesUsbInput: evdevOnUsb.entries.length > 0,
      usesFingerprint: [...selectors.origins.values()].some(({ fields }) => needsFingerprint(fields)),
    });
  }

  private async rules<K extends DeviceKind>(kind: K, list: WrittenRule[] | undefined): Promise<RuleList<DeviceOf<K>>> {
    const entries: RuleEntry<DeviceOf<K>>[] = [];
    for (const written of withoutHoles(list).filter((rule) => !this.selectors.isOffInLegacy(rule))) {
      const { description: _name, enable: _on, disable: _off, ...own } = written;
      const { allow, deny, targetVm, allowedVms: _vms, ...options } = own;
      const name = this.nameOf(written);
      const vms = this.vms.targetsOf(written, kind);
      const rule = { name, kind, vms, userChooses: targetVm === undefined && kind !== "pci", ...options };
      const allowed = await this.selectors.build(kind, allow, false);
      const denied = await this.selectors.build(kind, deny, true);
      if (!allow && deny?.length) {
        const message = `${name} has "deny" but no "allow", and a deny cancels only its own rule; move it into one`;
        this.places.fault(written, "deny", message);
      }
      if (vms.length > 0) entries.push({ rule, allow: allowed, deny: denied });
    }
    return new RuleList(entries);
  }

  private async hostRules(list: WrittenHostRule[] | undefined): Promise<RuleList<UsbDevice, ConditionalRule>> {
    const entries: RuleEntry<UsbDevice, ConditionalRule>[] = [];
    for (const written of withoutHoles(list)) {
      const name = this.nameOf(written);
      const [action, second] = HOST_ACTIONS.filter((key) => written[key]);
      if (!action || second) {
        const message = `${this.places.pathOf(written)} needs exactly one of "allow", "block" and "ask", with selectors`;
        this.places.error(written, second ?? null, message);
        continue;
      }
      const matched = await this.selectors.build("usb", written[action], action !== "allow", true);
      const excepted = await this.selectors.build("usb", written.except, action === "allow", true);
      const conditions: HostCondition[] = [];
      for (const key of (["ifAllowed", "unlessAllowed"] as const).filter((one) => written[one])) {
        const wanted = key === "ifAllowed";
        const selectors = await this.selectors.build("usb", written[key], wanted !== (action === "allow"), true);
        conditions.push({ wanted, selectors, key: JSON.stringify([action, key, written[key]]) });
      }
      entries.push({ rule: { name, action, conditions }, allow: matched, deny: excepted });
    }
    return new RuleList(entries);
  }

  private nameOf(rule: Switches): string {
    return this.places.pathOf(rule) + (rule.description ? ` ${quote(rule.description)}` : "");
  }

  /** A block rule as it applies to a USB device whose disk has not appeared yet: only USB fields can be tested. */
  private asUsbRule({ rule, allow, deny }: RuleEntry<DeviceOf<"block">>): RuleEntry<UsbDevice> {
    const usbPart = (selector: Selector<never>): Selector<UsbDevice>[] => this.selectors.usbPartOf(selector);
    return { rule, allow: allow.flatMap(usbPart), deny: deny.flatMap(usbPart) };
  }
}

/** A closure that the builder made would keep the builder, and with it the file's tree, for the daemon's life. */
function withDriverCheck(rest: Omit<Policy, "mayDenyByDriver">): Policy {
  const policy: Policy = { ...rest, mayDenyByDriver: (device) => mayDenyByDriver(policy, device) };
  return policy;
}

/** `0000:01:00.*` stands for every function of a card. */
function functionsOf(address: string): string[] {
  return address.endsWith("*") ? [..."01234567"].map((digit) => address.replace("*", digit)) : [address];
}
