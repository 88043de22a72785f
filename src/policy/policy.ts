import type { BlockDevice, Device, EvdevDevice, PciDevice, UsbDevice } from "../model/device.ts";
import type { HostAction, HostRule, Rule } from "../model/verdict.ts";
import type { Selector } from "./selector.ts";
import { type Hit, SelectorList } from "./selector-list.ts";

export interface RuleEntry<D extends Device, R = Rule> {
  rule: R;
  allow: Selector<D>[];
  deny: SelectorList<D>;
}

/** An entry with no VM stands in for a rule with a mistake. It keeps the devices that it matches from every VM. */
export function holdsBack({ rule }: { rule: Rule }): boolean {
  return rule.vms.length === 0;
}

export interface Match<D extends Device, R = Rule> extends Hit<D> {
  entry: RuleEntry<D, R>;
}

/** The rules of one kind of device, in order. */
export class RuleList<D extends Device, R = Rule> {
  private readonly allow: SelectorList<D>;
  private readonly entryByOrder: RuleEntry<D, R>[];

  constructor(readonly entries: readonly RuleEntry<D, R>[]) {
    this.allow = new SelectorList(entries.flatMap((entry) => entry.allow));
    this.entryByOrder = entries.flatMap((entry) => entry.allow.map(() => entry));
  }

  /** The first rule whose `allow` matches and whose `deny` does not. */
  match(device: D): Match<D, R> | undefined {
    let denied: RuleEntry<D, R> | undefined;
    const hit = this.allow.first(device, ({ order }) => {
      const entry = this.entryByOrder[order];
      if (entry !== denied && entry?.deny.first(device)) denied = entry;
      return entry !== denied;
    });
    const entry = hit && this.entryByOrder[hit.order];
    return entry && { selector: hit.selector, order: hit.order, entry };
  }
}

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
  hostAllow: SelectorList<UsbDevice>;
  hostDeny: SelectorList<UsbDevice>;
  /** An entry's `allow` has the rule's selectors, whatever its action, and its `deny` the exceptions. */
  hostRules: RuleList<UsbDevice, HostRule>;
  unmatched: HostAction;
  exemptWhileLocked: SelectorList<UsbDevice>;
  isolatedPci: ReadonlySet<string>;
  /** The `allow` selectors that name each address. */
  pciByAddress: ReadonlyMap<string, Selector<PciDevice>[]>;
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
