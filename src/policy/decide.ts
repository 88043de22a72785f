import type { BlockDevice, Device, EvdevDevice } from "../model/device.ts";
import type { DecisionContext, Verdict } from "../model/verdict.ts";
import { decidePci } from "./decide-pci.ts";
import { decideUsb } from "./decide-usb.ts";
import { byRule, heldBack, protectionOf, UNMATCHED } from "./outcomes.ts";
import { evdevRulesFor, holdsBack, type Policy } from "./policy.ts";

/** Where a device belongs, and why. It depends on nothing but its arguments, and changes nothing. */
export function decide(policy: Policy, device: Device, context: DecisionContext): Verdict {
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
  if (!match) return UNMATCHED;
  return holdsBack(match.entry) ? heldBack(match.entry.rule) : (protectionOf(device, context) ?? byRule(match));
}

function decideBlock(policy: Policy, device: BlockDevice, context: DecisionContext): Verdict {
  const match = policy.block.match(device);
  if (!match) return UNMATCHED;
  const doubtful = [match, device.usbParent && policy.usb.match(device.usbParent)].find(
    (found) => found && holdsBack(found.entry),
  );
  if (doubtful) return heldBack(doubtful.entry.rule);
  const parent =
    device.usbParent && decideUsb(policy, device.usbParent, { protection: (usb) => context.protection(usb) });
  if (parent?.to === "vm") {
    return { to: "host", cause: "rule", reason: `its whole USB device goes to a VM, as ${parent.reason}` };
  }
  return protectionOf(device, context) ?? byRule(match);
}
