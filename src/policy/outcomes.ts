// The verdicts that all kinds of device share.
import type { Device } from "../model/device.ts";
import type { DecisionContext, HostVerdict, VmVerdict } from "../model/verdict.ts";
import type { Match } from "./policy.ts";

export const UNMATCHED: HostVerdict = { to: "host", cause: "unmatched", reason: "no rule matches it" };

export function byRule<D extends Device>({ entry: { rule }, order }: Match<D>): VmVerdict {
  const reason = `it matches ${rule.name}`;
  return { to: "vm", reason, vms: rule.vms, rule, order, iommuMember: false, isolated: false };
}

export function protectedBy(reason: string): HostVerdict {
  return { to: "host", cause: "protected", reason };
}

export function protectionOf(device: Device, context: DecisionContext): HostVerdict | null {
  const reason = context.protection(device);
  return reason === null ? null : protectedBy(reason);
}
