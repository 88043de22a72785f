import { assignmentOf } from "../model/assignments.ts";
import type { BlockDevice, Device, EvdevDevice } from "../model/device.ts";
import { type DecisionContext, EXACT_FIELDS, type HostVerdict, type Naming, type Verdict } from "../model/verdict.ts";
import { decidePci } from "./decide-pci.ts";
import { byLoan, decideUsb } from "./decide-usb.ts";
import { byRule, evdevRulesFor, type Policy, protectionOf, type RuleEntry, UNMATCHED, withoutRule } from "./policy.ts";
import { firstMatch, type Selector, satisfies } from "./selectors/selector.ts";

/** Where a device belongs, and why. It depends on nothing but its arguments, and changes nothing. */
export function decide(policy: Policy, device: Device, given: DecisionContext): Verdict {
  const protection = (other: Device): string | null =>
    (other.kind === "usb" ? null : assignmentOf(given.assignments, other)) ??
    given.protection(other, namingOf(policy, other, given));
  const context = { ...given, protection };
  switch (device.kind) {
    case "usb":
      return decideUsb(policy, device, context);
    case "pci":
      return decidePci(policy, device, context);
    case "evdev":
      return decideEvdev(policy, device, context);
    case "block":
      return decideBlock(policy, device, context);
  }
}

function decideEvdev(policy: Policy, device: EvdevDevice, context: DecisionContext): Verdict {
  const match = evdevRulesFor(policy, device).match(device);
  const verdict = match ? byRule(match) : lent(context);
  return verdict.to === "vm" ? (protectionOf(device, context) ?? verdict) : verdict;
}

function decideBlock(policy: Policy, device: BlockDevice, context: DecisionContext): Verdict {
  const match = policy.block.match(device);
  const verdict = match ? byRule(match) : (deniedPartition(policy, device) ?? lent(context));
  if (verdict.to !== "vm") return verdict;
  const parent = device.usbParent && decideUsb(policy, device.usbParent, { protection: context.protection });
  if (parent?.to === "vm") {
    return { to: "host", cause: "rule", reason: `its whole USB device goes to a VM, as ${parent.reason}` };
  }
  return protectionOf(device, context) ?? verdict;
}

function lent({ userDecision: decision }: DecisionContext): Verdict {
  return decision?.loan && decision.vm !== null ? withoutRule(decision.vm, decision.reason, decision.loan) : UNMATCHED;
}

/** A rule that denies a partition denies its whole disk too, which would show it. */
function deniedPartition(policy: Policy, disk: BlockDevice): HostVerdict | null {
  const denies = ({ deny }: RuleEntry<BlockDevice>, facts: Partial<BlockDevice>): boolean =>
    firstMatch(deny, { ...disk, partitions: [], ...facts }) !== undefined;
  const entry = policy.block.entries.find((each) => fieldsMatching(each.allow, disk).length > 0 && !denies(each, {}));
  if (!entry) return null;
  const denied = disk.partitions?.find((partition) => denies(entry, partition));
  const which = denied ? `its partition ${denied.node}` : "some partitions, and the kernel shows none of this disk's";
  return { to: "host", cause: "rule", reason: `${entry.rule.name} denies ${which}, so it is not given whole` };
}

function namingOf(policy: Policy, device: Device, { follows, userDecision }: DecisionContext): Naming {
  switch (device.kind) {
    case "usb": {
      const match = policy.usb.match(device);
      if (match || follows) return namingIn(match?.entry, device);
      // One that is blocked or asked about must gain nothing by looking like a disk of the host's.
      return userDecision?.loose && byLoan(policy, device, userDecision)?.to === "vm" ? "loose" : "exact";
    }
    case "pci":
      return policy.isolatedPci.has(device.address) ? "exact" : namingIn(policy.pci.match(device)?.entry, device);
    case "block": {
      const match = policy.block.match(device);
      return match || userDecision?.loose ? namingIn(match?.entry, device) : "exact";
    }
    case "evdev":
      return "exact";
  }
}

function namingIn<D extends Device>(entry: RuleEntry<D> | undefined, device: D): Naming {
  const fields = fieldsMatching(entry?.allow ?? [], device).flat();
  if ([...EXACT_FIELDS[device.kind], "exactSerial"].some((name) => fields.includes(name))) return "exact";
  return fields.includes("uuid") ? "uuid" : "loose";
}

/** The names of the fields of each selector that matches. */
function fieldsMatching<D>(selectors: readonly Selector<D>[], device: D): string[][] {
  const clauses = selectors.flatMap((selector) => selector.clauses).filter((clause) => satisfies(clause, device));
  return clauses.map(({ fields }) => Object.keys(fields));
}
