import type { Device } from "../model/device.ts";
import type { Verdict } from "../model/verdict.ts";
import { evdevRulesFor, hostEntries, type NamedEntry, type Policy } from "./policy.ts";
import { describeFields, describeMiss, type Selector, satisfies } from "./selectors/selector.ts";

/** The result of trying one rule on a device. */
export interface Step {
  rule: string;
  /** `overruled`: it is the first to match, but something stronger decided. `shadowed`: an earlier one matches too. */
  outcome: "missed" | "denied" | "won" | "overruled" | "shadowed";
  details: string[];
}

export interface Trace {
  /** The rules before the first that matches, that one, and the later ones that it shadows. */
  steps: Step[];
  /** How many more there are, past the limit. */
  unlisted: number;
}

/** Once the steps have `maxDetails` details, only the rule that matches first is still listed. */
export function trace(policy: Policy, device: Device, verdict: Verdict, maxDetails = Number.POSITIVE_INFINITY): Trace {
  const passthrough = device.kind === "evdev" ? evdevRulesFor(policy, device) : policy[device.kind];
  const ofHost = device.kind === "usb" ? hostEntries(policy) : [];
  const hostDecided = verdict.to === "ask" || (verdict.to !== "vm" && verdict.cause === "rule");
  const result: Trace = { steps: [], unlisted: 0 };
  let room = maxDetails;
  let isMatched = false;
  for (const [index, { rule, allow, deny }] of (
    [...passthrough.entries, ...ofHost] as NamedEntry<Device>[]
  ).entries()) {
    const hit = describeHit(allow, device);
    const denial = hit && describeHit(deny, device);
    const matches = hit && !denial;
    if (isMatched && !matches) continue;
    if (matches && !isMatched) {
      const decided = index < passthrough.entries.length ? verdict.to === "vm" && verdict.rule === rule : hostDecided;
      result.steps.push({ rule: rule.name, outcome: decided ? "won" : "overruled", details: [hit] });
      isMatched = true;
    } else if (room < allow.length || room < 1) {
      result.unlisted++;
    } else {
      const details = !hit ? describeMisses(allow, device) : denial ? [hit, denial] : [hit];
      result.steps.push({ rule: rule.name, outcome: !hit ? "missed" : denial ? "denied" : "shadowed", details });
      room -= details.length;
    }
  }
  return result;
}

function describeMisses<D>(selectors: readonly Selector<D>[], device: D): string[] {
  if (selectors.length === 0) return ["it has no selector"];
  return selectors.map((selector) => {
    const misses = selector.clauses.map((clause) => describeMiss(clause, device));
    return `${shortName(selector)} ${misses.join("; or ") || "matches nothing"}`;
  });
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
