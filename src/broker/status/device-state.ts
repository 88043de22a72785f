import { InUseByProgram } from "../../common/failure.ts";
import type { Vm } from "../actual/vm.ts";
import type { DeviceView } from "../control.ts";
import type { Activity } from "../reconcile/executor.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";

type Status = Pick<DeviceView, "state" | "reason">;

/** The VM that users are told has the device. */
export function holderOf({ target, holders }: DeviceSnapshot): Vm | undefined {
  return target && holders.includes(target) ? target : holders[0];
}

/** The one state that a device is in, and why. `others` are the other members of its IOMMU group. */
export function statusOf(
  member: DeviceSnapshot,
  others: readonly DeviceSnapshot[],
  activity: Activity | undefined,
): Status {
  const { plan, possibleHolder, target, failedStep } = member;
  const { goal } = plan;
  const holder = holderOf(member);
  if (holder) return activity === "detaching" ? { state: activity, reason: goal.reason } : statusIn(holder, member);
  if (activity === "attaching" && !failedStep) return { state: activity, reason: goal.reason };
  if (possibleHolder && activity !== "attaching" && activity !== "detaching") {
    return { state: "waiting", reason: `it may still be in a VM: ${possibleHolder.reason}` };
  }

  const unavailable = target && target.state !== "running" ? target : member.unqueriedVm;
  if (failedStep && (failedStep.phase === "host" || !unavailable || member.mustBeOffHost)) {
    const { code, message } = failedStep.failure;
    const isDelay = code === "vm_not_ready" || code === "vm_down" || code === "vm_unresponsive";
    return { state: isDelay || failedStep.failure instanceof InUseByProgram ? "waiting" : "failed", reason: message };
  }
  if (goal.place !== "vm") {
    const isBlocked = goal.place === "untouched" && member.isAuthorized === false;
    const staysOnHost = plan.verdict.to === "companion" && !member.handover;
    return { state: isBlocked ? "blocked" : staysOnHost ? "host" : goal.state, reason: goal.reason };
  }
  if (!target) return { state: "waiting", reason: member.whyNoTarget };
  if (unavailable) return { state: "waiting", reason: unavailable.reason };

  for (const other of others) {
    const failure = other.failedStep?.failure;
    if (!failure) continue;
    const reason = `${other.device.label} in its IOMMU group cannot move: ${failure.message}`;
    return { state: failure.code === "vm_not_ready" ? "waiting" : "failed", reason };
  }
  return { state: "attaching", reason: goal.reason };
}

function statusIn(vm: Vm, member: DeviceSnapshot): Status {
  const { device, plan, failedStep } = member;
  if (member.fault) return { state: "failed", reason: member.fault };
  const attached = (...parts: (string | false | undefined)[]): Status => ({
    state: "attached",
    reason: parts.filter(Boolean).join("; "),
  });
  const notAnswering = vm.state !== "running" && vm.reason;
  const { caveat, pending } = vm.attachmentOf(device.id) ?? {};
  if (member.hasArrived && pending) return { state: "waiting", reason: caveat ?? plan.goal.reason };
  const openToHost =
    member.isOpenToHost && failedStep && `it cannot be kept from the host: ${failedStep.failure.message}`;
  if (member.hasArrived) return attached(plan.goal.reason, caveat, openToHost, notAnswering);
  const stay = member.stayIn(vm);
  if (stay && !member.wasPutIn(vm)) return attached(`${stay.reason}, so it is left there`);
  const obstacle = stay?.reason || notAnswering || (failedStep?.phase === "leave" && failedStep.failure.message);
  const { goal } = plan;
  if (!obstacle) return { state: "detaching", reason: goal.reason };
  const options = goal.place === "vm" && goal.options.readOnly ? "readOnly" : "its rule's new options";
  const move = goal.place === "vm" ? `move to ${goal.vm}` : `leave ${vm.name}`;
  const change = vm === member.target ? `be attached again with ${options}` : `${move}, as ${goal.reason}`;
  return attached(`it should ${change}, but ${obstacle}`, stay && notAnswering);
}
