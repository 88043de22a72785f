import { deviceGone, Failure } from "../../common/failure.ts";
import type { Device } from "../../model/device.ts";
import { allowedVms } from "../desired/goal.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";

/** Why a device is not where a request wanted it. `reason` is that of its state, for when nothing has failed. */
export function whyNotMoved(member: DeviceSnapshot, group: readonly DeviceSnapshot[], reason: string): Failure {
  const { device, holders, possibleHolder, target, unqueriedVm, isHeld } = member;
  const about = ({ label }: Device, { code, message }: Failure): Failure => new Failure(code, `${label}: ${message}`);
  if (member.record.gone) return deviceGone(device);

  const notAnswering = [...holders, possibleHolder, unqueriedVm].map((vm) => vm?.obstacle()).find(Boolean);
  if (notAnswering) return about(device, notAnswering);
  for (const other of [member, ...group]) if (other.failedStep) return about(other.device, other.failedStep.failure);
  if (member.fault) return about(device, new Failure("unsupported", member.fault));
  if (isHeld) return about(device, new Failure("in_use", reason));
  const { verdict } = member.plan;
  if (verdict.to === "host" && verdict.cause === "protected") return notForAnyVm(member);
  const hasNoRunningVm = member.candidates.every((vm) => vm.state !== "running");
  if (verdict.to === "vm" && verdict.rule?.chooseVm === "running" && !target && hasNoRunningVm) {
    return about(device, new Failure("vm_down", reason));
  }
  return about(device, target?.obstacle() ?? new Failure("superseded", reason));
}

export function superseded(device: Device): Failure {
  return new Failure("superseded", `a later request for ${device.label} replaced this one`);
}

export function detachEnded({ code, message }: Failure): Failure {
  return new Failure(code, `${message}. It is no longer detached, so the VM gets it at that start`);
}

export function vmNotAllowed({ device, plan }: DeviceSnapshot, vm: string): Failure {
  const allowed = allowedVms(plan.verdict).join(" or ");
  return new Failure(
    "not_allowed",
    `${device.label} may go to ${allowed}, but not to ${vm}, because ${plan.verdict.reason}`,
  );
}

export function notForAnyVm({ device, plan: { verdict } }: DeviceSnapshot): Failure {
  const code = verdict.to === "host" && verdict.cause === "protected" ? "protected" : "no_rule";
  return new Failure(code, `${device.label} cannot go to a VM, because ${verdict.reason}`);
}

export function takenOutByHost(device: Device): Failure {
  return new Failure("not_allowed", `the host took ${device.label} out of its VM, and a guest cannot undo that`);
}
