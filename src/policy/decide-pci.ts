import type { PciDevice } from "../model/device.ts";
import type { DecisionContext, HostVerdict, Rule, Verdict } from "../model/verdict.ts";
import type { Match, Policy } from "./policy.ts";
import { byRule, protectedBy, protectionOf, UNMATCHED } from "./policy.ts";
import { describeMiss, firstMatch, type Selector } from "./selectors/selector.ts";

/** A member of an IOMMU group, and the rule that matches it. */
interface Member {
  card: PciDevice;
  match: Match<PciDevice>;
}

const ruleOf = (member: Member): Rule => member.match.entry.rule;

const vmsOf = (member: Member): string => ruleOf(member).vms.toSorted().join(" or ");

/** `localeCompare` would load 2.5 MiB of tables. */
const byAddress = (a: Member, b: Member): number => (a.card.address < b.card.address ? -1 : 1);

const staysBecause = (reason: string): HostVerdict => ({ to: "host", cause: "rule", reason });

export function decidePci(policy: Policy, device: PciDevice, context: DecisionContext): Verdict {
  const isolated = policy.isolatedPci.has(device.address);
  if (device.bridge) {
    return isolated || policy.pci.match(device) ? protectedBy("it is a bridge, which no VM can take") : UNMATCHED;
  }
  const verdict = decideInGroup(policy, device, context);
  if (verdict.to === "host" && verdict.cause !== "protected" && !isolated) return verdict;
  const kept = protectionOf(device, context);
  if (kept || !isolated) return kept ?? verdict;
  if (verdict.to === "vm") return { ...verdict, isolated };
  const besides = verdict === UNMATCHED ? "" : `, and ${verdict.reason}`;
  return { to: "isolated", cause: "rule", reason: `it is in isolatedPciDevices${besides}` };
}

/** Every member of a group works from the same matches, so the group moves as a whole or not at all. */
function decideInGroup(policy: Policy, device: PciDevice, context: DecisionContext): Verdict {
  const siblings = (context.siblings ?? []).filter(
    (sibling): sibling is PciDevice => sibling.kind === "pci" && sibling.address !== device.address,
  );
  const cards = siblings.filter((sibling) => !sibling.bridge);
  const matched = [device, ...cards].flatMap((card) => {
    const match = policy.pci.match(card) ?? matchByAddress(policy, card, context.foundIn?.(card));
    return match ? [{ card, match }] : [];
  });
  const candidates = matched.filter((member) => !(ruleOf(member).pciIommuSkipIfShared && siblings.length > 0));
  const matches = withoutOverruled(candidates).sort((a, b) => a.match.order - b.match.order || byAddress(a, b));
  const [first] = matches;
  if (first) return reasonToStay(first, matches, cards, context) ?? moveWithGroup(device, first, matches);

  const skipped = matched.find((member) => member.card === device);
  if (!skipped) return changedCard(policy, device) ?? UNMATCHED;
  const addresses = siblings.map((sibling) => sibling.address).join(", ");
  return staysBecause(
    `it shares its IOMMU group with ${addresses}, and ${ruleOf(skipped).name} has pciIommuSkipIfShared`,
  );
}

/**
 * A card that `vm` has already falls under that VM's rule for its address, whatever its ids. This gives the VM nothing
 * new, and lets a detach by the rule's tag take the card out.
 */
function matchByAddress(policy: Policy, card: PciDevice, vm: string | undefined): Match<PciDevice> | undefined {
  if (vm === undefined) return undefined;
  return selectorsNaming(policy, card).find(
    ({ entry }) => entry.rule.vms.includes(vm) && !firstMatch(entry.deny, card),
  );
}

/** The `allow` selectors that name the card's address, whatever else they ask for. */
export function selectorsNaming(
  policy: Policy,
  card: PciDevice,
): (Match<PciDevice> & { selector: Selector<PciDevice> })[] {
  return policy.pci.entries
    .flatMap((entry) => entry.allow.map((selector) => ({ entry, selector })))
    .map((match, order) => ({ ...match, order }))
    .filter(({ selector }) =>
      selector.clauses[0]?.conditions.some(({ names, holds }) => names.includes("address") && holds(card)),
    );
}

/**
 * As in the Python tool, a graphics card with `pciIommuAddAll` takes its sound function along, whatever other rule
 * matches.
 */
function withoutOverruled(matches: Member[]): Member[] {
  const [lowest] = matches.toSorted(byAddress);
  if (!lowest || !ruleOf(lowest).pciIommuAddAll) return matches;
  return matches.filter((member) => vmsOf(member) === vmsOf(lowest));
}

function reasonToStay(
  first: Member,
  matches: Member[],
  cards: PciDevice[],
  context: DecisionContext,
): HostVerdict | null {
  for (const card of cards) {
    const reason = context.protection(card);
    if (reason !== null)
      return protectedBy(`it shares its IOMMU group with ${card.address}, which the host keeps because ${reason}`);
  }
  const conflicting = matches.find((member) => vmsOf(member) !== vmsOf(first));
  if (!conflicting) return null;
  const describe = (member: Member): string => `${member.card.address} is meant for ${vmsOf(member)}`;
  return staysBecause(`its IOMMU group cannot be split, but ${describe(first)} and ${describe(conflicting)}`);
}

function moveWithGroup(device: PciDevice, first: Member, matches: Member[]): Verdict {
  const own = matches.find((member) => member.card === device);
  if (own) return byRule(own.match);
  const withAddAll = matches.find((member) => ruleOf(member).pciIommuAddAll);
  const { card, match } = withAddAll ?? first;
  const reason = `it shares its IOMMU group with ${card.address}, which matches ${match.entry.rule.name}`;
  return withAddAll ? { ...byRule(match), reason, iommuMember: true } : { to: "companion", cause: "rule", reason };
}

/** A selector names this address, but describes another card. */
function changedCard(policy: Policy, device: PciDevice): HostVerdict | null {
  const { selector } = selectorsNaming(policy, device).find((one) => !firstMatch([one.selector], device)) ?? {};
  if (!selector?.clauses[0]) return null;
  const miss = describeMiss(selector.clauses[0], device);
  return staysBecause(`another card is at the address in ${selector.name}, which ${miss}`);
}
