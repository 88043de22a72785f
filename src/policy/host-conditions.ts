// Host rules that depend on what else the host has let in, such as "only the first keyboard".
import type { Device, UsbDevice } from "../model/device.ts";
import { type ConditionalRule, type HostCondition, type Policy, RuleList } from "./policy.ts";
import { firstMatch } from "./selectors/selector.ts";

/** By the `key` of each condition: whether one of the devices that were let in earlier matches its selectors. */
export type EarlierMatches = Readonly<Record<string, boolean>>;

export function hostConditions({ authorization, hostRules }: Policy): HostCondition[] {
  return authorization ? hostRules.entries.flatMap(({ rule }) => rule.conditions) : [];
}

export function matchesAmong(policy: Policy, allowed: readonly UsbDevice[]): EarlierMatches {
  const isMatched = ({ selectors }: HostCondition): boolean => allowed.some((one) => firstMatch(selectors, one));
  return Object.fromEntries(hostConditions(policy).map((condition) => [condition.key, isMatched(condition)]));
}

/** The policy without the host rules whose conditions do not hold for the device. */
export function policyFor(policy: Policy, device: Device, earlier: EarlierMatches | undefined): Policy {
  if (!earlier || device.kind !== "usb") return policy;
  const unmetIn = ({ conditions }: ConditionalRule) => conditions.find(({ key, wanted }) => earlier[key] !== wanted);
  const hostRules = new RuleList(policy.hostRules.entries.filter(({ rule }) => !unmetIn(rule)));
  const first =
    hostRules.entries.length < policy.hostRules.entries.length && policy.hostRules.match(device)?.entry.rule;
  const unmet = first && unmetIn(first);
  if (!unmet) return { ...policy, hostRules };
  const cause = unmet.wanted ? "no device matching its ifAllowed" : "another device matching its unlessAllowed";
  return { ...policy, hostRules, skippedRule: `${first.name} was skipped, as the host had ${cause}` };
}

/** The order in which devices that are already connected count as having come, which is USBGuard's. */
export function byArrival({ sysName: a }: UsbDevice, { sysName: b }: UsbDevice): number {
  return a.length - b.length || (a < b ? -1 : 1);
}
