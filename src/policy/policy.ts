import type { BlockDevice, Device, EvdevDevice, PciDevice, UsbDevice } from "../model/device.ts";
import type {
  DecisionContext,
  HostAction,
  HostRule,
  HostVerdict,
  LoanTerm,
  Rule,
  VmVerdict,
} from "../model/verdict.ts";
import { firstMatch, type Selector } from "./selectors/selector.ts";

export interface RuleEntry<D extends Device, R = Rule> {
  rule: R;
  allow: readonly Selector<D>[];
  deny: readonly Selector<D>[];
}

export type NamedEntry<D extends Device> = RuleEntry<D, { name: string; conditions?: HostCondition[] }>;

export interface Match<D extends Device, R = Rule> {
  entry: RuleEntry<D, R>;
  /** The matching selector's place among the `allow` selectors of all rules. */
  order: number;
}

/** The rules of one kind of device, in order. */
export class RuleList<D extends Device, R = Rule> {
  constructor(readonly entries: readonly RuleEntry<D, R>[]) {}

  /** The first rule whose `allow` matches and whose `deny` does not. */
  match(device: D): Match<D, R> | undefined {
    let earlier = 0;
    for (const entry of this.entries) {
      const selector = firstMatch(entry.allow, device);
      if (selector && !firstMatch(entry.deny, device)) return { entry, order: earlier + entry.allow.indexOf(selector) };
      earlier += entry.allow.length;
    }
    return undefined;
  }
}

/** A host rule's `ifAllowed`, which wants a match among the devices that were let in earlier, or `unlessAllowed`. */
export interface HostCondition {
  wanted: boolean;
  selectors: readonly Selector<UsbDevice>[];
  /** The same for the same selectors, also after a reload. */
  key: string;
}

export type ConditionalRule = HostRule & { conditions: HostCondition[] };

/** All of a config that decides where a device belongs, ready for `decide`. */
export interface Policy {
  usb: RuleList<UsbDevice>;
  pci: RuleList<PciDevice>;
  evdev: RuleList<EvdevDevice>;
  /** Those of the evdev rules that have `includeUsb`. */
  evdevOnUsb: RuleList<EvdevDevice>;
  block: RuleList<BlockDevice>;
  /** The block rules reduced to their USB fields, to match a USB device before its disk appears. */
  blockRulesByUsb: RuleList<UsbDevice>;
  /** USB authorization is on. */
  authorization: boolean;
  hostAllow: readonly Selector<UsbDevice>[];
  hostDeny: readonly Selector<UsbDevice>[];
  /** An entry's `allow` has the rule's selectors, whatever its action, and its `deny` the exceptions. */
  hostRules: RuleList<UsbDevice, ConditionalRule>;
  /** Why `policyFor` has left out a host rule. */
  skippedRule?: string;
  unmatched: HostAction;
  exemptWhileLocked: readonly Selector<UsbDevice>[];
  isolatedPci: ReadonlySet<string>;
  /** Some selector needs `UsbDevice.driverPaths`. */
  usesDriverPath: boolean;
  /** Some selector needs `UsbDevice.fingerprint`. */
  usesFingerprint: boolean;
  /** There is an evdev rule. */
  usesInput: boolean;
  /** Some rule has `includeUsb`. */
  usesUsbInput: boolean;
  mayDenyByDriver(device: UsbDevice): boolean;
}

/** The rules that apply to an input device. */
export function evdevRulesFor(policy: Policy, device: EvdevDevice): RuleList<EvdevDevice> {
  return device.properties.ID_BUS === "usb" ? policy.evdevOnUsb : policy.evdev;
}

/** What USB authorization tries, in order. `hostDeny` and `hostAllow` count as a rule each. */
export function hostEntries(policy: Policy): NamedEntry<UsbDevice>[] {
  if (!policy.authorization) return [];
  const lists = (["hostDeny", "hostAllow"] as const).filter((list) => policy[list].length > 0);
  return [
    ...lists.map((list) => ({ rule: { name: `usbAuthorization.${list}` }, allow: policy[list], deny: [] })),
    ...policy.hostRules.entries,
  ];
}

export const UNMATCHED: HostVerdict = { to: "host", cause: "unmatched", reason: "no rule matches it" };

export function byRule<D extends Device>({ entry: { rule }, order }: Match<D>): VmVerdict {
  const reason = `it matches ${rule.name}`;
  return { to: "vm", reason, vms: rule.vms, rule, order, iommuMember: false, isolated: false };
}

/** For a device that the user sends to a VM. */
export function withoutRule(vm: string, reason: string, loan: LoanTerm | undefined): VmVerdict {
  const order = Number.MAX_SAFE_INTEGER;
  return { to: "vm", reason, vms: [vm], rule: null, ...(loan && { loan }), order, iommuMember: false, isolated: false };
}

export function protectedBy(reason: string): HostVerdict {
  return { to: "host", cause: "protected", reason };
}

export function protectionOf(device: Device, context: DecisionContext): HostVerdict | null {
  const reason = context.protection(device);
  return reason === null ? null : protectedBy(reason);
}
