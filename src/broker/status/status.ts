import type { Vm } from "../actual/vm.ts";
import type { DeviceState } from "../control.ts";
import type { Situation } from "../reconcile/snapshot.ts";

export interface Standing {
  state: DeviceState;
  reason: string;
}

/** The one state that a device is in, and why. */
export function standingOf(member: Situation, group: readonly Situation[]): Standing {
  const { entry, holders, doubter, target } = member;
  const { goal, activity, setback } = entry;
  const holder = target && member.hasArrived ? target : holders[0];
  if (holder) return activity === "detaching" ? { state: activity, reason: goal.reason } : standingIn(holder, member);
  if (activity === "attaching" && !setback) return { state: activity, reason: goal.reason };
  if (doubter && !activity)
    return { state: "waiting", reason: `it may be in a VM that has yet to say: ${doubter.reason}` };

  const absent = target && target.state !== "running" ? target : member.unheardFrom;
  if (setback && (setback.phase === "host" || !absent || member.isSetApart)) {
    const { code, message } = setback.failure;
    const isDelay = code === "vm_not_ready" || code === "vm_down" || code === "vm_unresponsive";
    return { state: isDelay ? "waiting" : "failed", reason: message };
  }
  if (goal.place !== "vm") {
    const isBlocked = goal.place === "untouched" && member.isAuthorized === false;
    const staysOnHost = entry.verdict.to === "reserved" && !member.lease;
    return { state: isBlocked ? "blocked" : staysOnHost ? "host" : goal.state, reason: goal.reason };
  }
  if (!target) return { state: "waiting", reason: `the config has no VM named ${goal.vm}` };
  if (absent) return { state: "waiting", reason: absent.reason };

  for (const other of group) {
    const failure = other.entry.setback?.failure;
    if (!failure) continue;
    const reason = `${other.entry.device.label} in its IOMMU group cannot move: ${failure.message}`;
    return { state: failure.code === "vm_not_ready" ? "waiting" : "failed", reason };
  }
  return { state: "attaching", reason: goal.reason };
}

function standingIn(vm: Vm, member: Situation): Standing {
  const { device, goal, setback } = member.entry;
  const attached = (...parts: (string | false | undefined)[]): Standing => ({
    state: "attached",
    reason: parts.filter(Boolean).join("; "),
  });
  const silence = vm.state !== "running" && vm.reason;
  if (vm === member.target) return attached(goal.reason, vm.attachmentOf(device.id)?.caveat, silence);
  if (!member.isOursIn(vm)) return attached(`somebody else put it in ${vm.name}, so it is left there`);
  const obstacle = silence || (setback?.phase === "leave" && setback.failure.message);
  return obstacle
    ? attached(`it should leave ${vm.name}, but ${obstacle}`)
    : { state: "detaching", reason: goal.reason };
}
