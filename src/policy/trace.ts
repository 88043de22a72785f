import type { Device, UsbDevice } from "../model/device.ts";
import type { Verdict } from "../model/verdict.ts";
import { evdevRulesFor, type Policy, type RuleEntry, type RuleList } from "./policy.ts";
import { describeFields, describeMiss, type Selector, satisfies } from "./selector.ts";

/** The result of trying one rule on a device. */
export interface Step {
  rule: string;
  /** `overruled`: it is the first to match, but something stronger decided. `shadowed`: an earlier one matches too. */
  outcome: "missed" | "denied" | "won" | "overruled" | "shadowed";
  details: string[];
}

/** The rules before the first that matches, that one, and the later ones that it shadows. */
export function trace(policy: Policy, device: Device, verdict: Verdict): Step[] {
  const ruleSteps = <D extends Device>({ entries }: RuleList<D>, subject: D): Step[] =>
    entries.map((entry) => ruleStep(entry, subject, verdict.to === "vm" && verdict.rule === entry.rule));
  switch (device.kind) {
    case "usb":
      return markShadowed([...ruleSteps(policy.usb, device), ...hostSteps(policy, device, verdict)]);
    case "pci":
      return markShadowed(ruleSteps(policy.pci, device));
    case "evdev":
      return markShadowed(ruleSteps(evdevRulesFor(policy, device), device));
    case "block":
      return markShadowed(ruleSteps(policy.block, device));
  }
}

function hostSteps(policy: Policy, device: UsbDevice, verdict: Verdict): Step[] {
  if (!policy.authorization) return [];
  const decided = verdict.to === "ask" || (verdict.to !== "vm" && verdict.cause === "rule");
  const lists = (["hostDeny", "hostAllow"] as const).filter((list) => policy[list].selectors.length > 0);
  return [
    ...lists.map((list) => step(`usbAuthorization.${list}`, policy[list].selectors, device, decided)),
    ...policy.hostRules.entries.map((entry) => ruleStep(entry, device, decided)),
  ];
}

function ruleStep<D extends Device>(
  { rule, allow, deny }: RuleEntry<D, { name: string }>,
  device: D,
  decided: boolean,
): Step {
  const allowed = step(rule.name, allow, device, decided);
  const denial = allowed.outcome === "missed" ? undefined : describeHit(deny.selectors, device);
  return denial ? { rule: rule.name, outcome: "denied", details: [...allowed.details, denial] } : allowed;
}

function step<D>(rule: string, selectors: readonly Selector<D>[], device: D, decided: boolean): Step {
  const hit = describeHit(selectors, device);
  if (hit) return { rule, outcome: decided ? "won" : "overruled", details: [hit] };
  const details = selectors.map((selector) => {
    const misses = selector.clauses.map((clause) => describeMiss(clause, device));
    return `${shortName(selector)} ${misses.join("; or ") || "matches nothing"}`;
  });
  return { rule, outcome: "missed", details: details.length > 0 ? details : ["it has no selector"] };
}

function describeHit<D>(selectors: readonly Selector<D>[], device: D): string | undefined {
  for (const selector of selectors) {
    const clause = selector.clauses.find((candidate) => satisfies(candidate, device));
    if (clause) return `${shortName(selector)} matches ${describeFields(clause.fields)}`;
  }
  return undefined;
}

function shortName({ name }: Selector<never>): string {
  return name.slice(name.lastIndexOf(".") + 1);
}

function markShadowed(steps: Step[]): Step[] {
  const matches = ({ outcome }: Step): boolean => outcome === "won" || outcome === "overruled";
  const end = steps.findIndex(matches) + 1;
  if (end === 0) return steps;
  const later = steps.slice(end).filter(matches);
  return [...steps.slice(0, end), ...later.map((entry): Step => ({ ...entry, outcome: "shadowed" }))];
}
