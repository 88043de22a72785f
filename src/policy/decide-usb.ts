import { assignmentOf } from "../model/assignments.ts";
import type { UsbDevice } from "../model/device.ts";
import { hasOnlyClasses, isHub, isPlainHub, USB_CLASSES } from "../model/usb-classes.ts";
import type { DecisionContext, HostRule, UserDecision, Verdict } from "../model/verdict.ts";
import type { Policy } from "./policy.ts";
import { byRule, protectedBy, protectionOf, UNMATCHED, withoutRule } from "./policy.ts";
import { type Clause, type Condition, describeMiss, firstMatch } from "./selectors/selector.ts";

const HUBS_STAY = "it is a hub, and hubs stay with the host";
const NOT_COVERED = "no rule or remembered answer covers it";

export function decideUsb(policy: Policy, device: UsbDevice, context: DecisionContext): Verdict {
  const hub = isHub(device);
  if (hub && (!policy.authorization || isPlainHub(device))) return protectedBy(HUBS_STAY);
  const passthrough = hub
    ? undefined
    : (byAssignment(policy, device, context) ?? byPassthroughRule(policy, device, context));
  const verdict =
    passthrough ?? byLoan(policy, device, context.userDecision) ?? decideForHost(policy, device, context.userDecision);
  return verdict.to === "host" ? verdict : (protectionOf(device, context) ?? verdict);
}

/** Whether the host may use a device that no VM is to have. */
export function decideForHost(policy: Policy, device: UsbDevice, decision: UserDecision | undefined): Verdict {
  if (policy.authorization) return authorize(policy, device, decision);
  return decision?.loan && decision.vm === null ? { ...UNMATCHED, reason: decision.reason } : UNMATCHED;
}

/** Any device can have the ids or the port that a hypervisor asks for, so an assignment does not authorize it. */
function byAssignment(
  policy: Policy,
  device: UsbDevice,
  { assignments, userDecision }: DecisionContext,
): Verdict | null {
  const assignment = assignmentOf(assignments, device);
  if (assignment === null) return null;
  if (!policy.authorization) return protectedBy(assignment);
  const verdict = authorize(policy, device, userDecision?.vm ? undefined : userDecision);
  return { ...verdict, reason: `${assignment}, and ${verdict.reason}` };
}

/** A loan takes a device that the host may use, but not one that a rule blocks or needs for another purpose. */
export function byLoan(policy: Policy, device: UsbDevice, decision: UserDecision | undefined): Verdict | null {
  if (!decision?.loan || decision.vm === null || isHub(device)) return null;
  const onHost = authorize(policy, device, undefined);
  if (onHost.to === "blocked" && onHost.cause === "rule") {
    return policy.authorization ? onHost : { ...UNMATCHED, reason: onHost.reason };
  }
  const forDisk = byBlockRule(policy, device);
  if (!forDisk) return byUserDecision(device, decision);
  return policy.authorization ? onHost : forDisk;
}

function byBlockRule(policy: Policy, device: UsbDevice): Verdict | null {
  const isStorage = !isHub(device) && hasOnlyClasses(device, [USB_CLASSES["mass-storage"]]);
  const match = isStorage && policy.blockRulesByUsb.match(device);
  return match
    ? { to: "host", cause: "rule", reason: `${match.entry.rule.name} needs the host to see its disk` }
    : null;
}

function byPassthroughRule(policy: Policy, device: UsbDevice, { follows }: DecisionContext): Verdict | undefined {
  const own = policy.usb.match(device);
  const followed = follows && policy.usb.match(follows.origin);
  if (followed && followed.entry !== own?.entry) {
    const { rule, deny } = followed.entry;
    const reason = `it took the place of ${follows.origin.label}, and ${rule.name} follows that socket`;
    if (rule.follow && rule.vms.includes(follows.vm) && !firstMatch(deny, device))
      return { ...byRule(followed), reason };
  }
  return own && byRule(own);
}

function authorize(policy: Policy, device: UsbDevice, decision: UserDecision | undefined): Verdict {
  const denied = firstMatch(policy.hostDeny, device);
  if (denied) return { to: "blocked", cause: "rule", reason: `it matches ${denied.name}` };
  const allowed = firstMatch(policy.hostAllow, device);
  if (allowed) return { to: "host", cause: "rule", reason: `it matches ${allowed.name}` };
  const hostRule = policy.hostRules.match(device)?.entry.rule;
  if (hostRule) return byHostRule(device, hostRule, decision);
  const forDisk = byBlockRule(policy, device);
  if (forDisk) return forDisk;
  if (decision) return byUserDecision(device, decision);
  const uncovered = policy.skippedRule ?? NOT_COVERED;
  const reason = `${uncovered}, and usbAuthorization.unmatched is ${policy.unmatched}`;
  if (policy.unmatched === "allow") return { to: "host", cause: "default", reason };
  const remark = otherPortRemark(policy, device);
  if (policy.unmatched === "ask") return { to: "ask", cause: "unmatched", reason: uncovered + remark };
  return { to: "blocked", cause: "default", reason: reason + remark };
}

/** Names a selector that would allow this device in another port, since its owner thinks that it is listed. */
function otherPortRemark({ hostAllow, hostRules }: Policy, device: UsbDevice): string {
  const ofRules = hostRules.entries.flatMap(({ rule, allow }) => (rule.action === "allow" ? allow : []));
  const isPort = ({ names }: Condition<UsbDevice>): boolean => names.includes("socket") || names.includes("path");
  const missesOnlyPort = ({ conditions }: Clause<UsbDevice>): boolean =>
    !conditions.every(isPort) &&
    conditions.some((one) => isPort(one) && !one.holds(device)) &&
    conditions.every((one) => isPort(one) || one.holds(device));
  for (const { name, clauses } of [...hostAllow, ...ofRules]) {
    const clause = clauses.find(missesOnlyPort);
    if (clause) return `; ${name} ${describeMiss(clause, device)}`;
  }
  return "";
}

function byHostRule(device: UsbDevice, rule: HostRule, decision: UserDecision | undefined): Verdict {
  const reason = `it matches ${rule.name}`;
  if (rule.action !== "ask") return { to: rule.action === "allow" ? "host" : "blocked", cause: "rule", reason };
  return decision ? byUserDecision(device, decision) : { to: "ask", cause: "unmatched", reason };
}

function byUserDecision(device: UsbDevice, { verdict, vm, reason, loan }: UserDecision): Verdict {
  if (verdict === "block") return { to: "blocked", cause: "answer", reason };
  if (vm === null) return { to: "host", cause: "answer", reason };
  if (isHub(device))
    return { to: "blocked", cause: "answer", reason: `it was allowed only for ${vm}, and a hub cannot go to a VM` };
  return withoutRule(vm, reason, loan);
}
