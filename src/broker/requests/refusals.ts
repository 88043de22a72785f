import { asFailure, Failure, messageOf } from "../../common/failure.ts";
import type { Entry } from "../desired/device-table.ts";
import { allowedVms } from "../desired/goal.ts";
import type { Situation } from "../reconcile/snapshot.ts";

/** Why a device is not where a request wanted it. `reason` is that of its state, for when nothing has failed. */
export function unmet(member: Situation, group: readonly Entry[], reason: string): Failure {
  const { entry, holders, doubter, target, unheardFrom, isHeld } = member;
  const about = ({ device }: Entry, { code, message }: Failure): Failure =>
    new Failure(code, `${device.label}: ${message}`);
  if (entry.gone) return new Failure("device_gone", `${entry.device.label} was unplugged`);

  const silence = [...holders, doubter, unheardFrom].map((vm) => vm?.obstacle()).find(Boolean);
  if (silence) return about(entry, silence);
  for (const other of [entry, ...group]) if (other.setback) return about(other, other.setback.failure);
  if (isHeld) return about(entry, new Failure("in_use", reason));
  return about(entry, target?.obstacle() ?? new Failure("superseded", reason));
}

export function overtaken({ device }: Entry): Failure {
  return new Failure("superseded", `a later request about ${device.label} took over`);
}

export function forbidden({ device, verdict }: Entry, vm: string): Failure {
  return new Failure("not_allowed", `${device.label} may go to ${allowedVms(verdict).join(" or ")}, but not to ${vm}`);
}

export function unruled({ device, verdict }: Entry): Failure {
  const code = verdict.to === "host" && verdict.cause === "protected" ? "protected" : "no_rule";
  return new Failure(code, `${device.label} is not for any VM, because ${verdict.reason}`);
}

/** Waits for all of them, and reports every one that failed. */
export async function allOrFailures(work: Promise<void>[]): Promise<void> {
  const outcomes = await Promise.allSettled(work);
  const failures = outcomes.flatMap((outcome) => (outcome.status === "rejected" ? asFailure(outcome.reason) : []));
  if (failures[0]) throw new Failure(failures[0].code, failures.map(messageOf).join("; "));
}
