import type { Verdict, VmVerdict } from "../../model/verdict.ts";
import type { AttachOptions } from "../../vmm/backend.ts";
import type { DeviceState, VmView } from "../control.ts";
import type { Intent } from "./intent.ts";

/**
 * Where a device should be now. `nowhere`: in no VM, and not given to the host either.
 * A goal outside the VMs may still name the one that the device would go to.
 */
export type Goal =
  | { place: "vm"; vm: string; options: AttachOptions; reason: string }
  | { place: "host" | "nowhere" | "untouched"; vm?: string; state: DeviceState; reason: string };

export interface GoalInputs {
  intent: Intent;
  detached: boolean;
  released: boolean;
  /** A USB device is blocked even if the host was using it before the daemon started. */
  blocksUnmanaged: boolean;
  rememberedVm: string | null;
  /** The VMs that hold it now. */
  holders: readonly string[];
  stateOf(vm: string): VmView["state"] | undefined;
  isAllowedOnHost(): boolean;
}

export function goalOf(verdict: Verdict, inputs: GoalInputs): Goal {
  const { reason } = verdict;
  switch (verdict.to) {
    case "vm":
      return goalUnderRule(verdict, inputs);
    case "host":
      return { place: "host", state: "host", reason };
    case "ask":
      return { place: "nowhere", state: "asking", reason };
    case "blocked":
      return { place: "nowhere", state: "blocked", reason };
    case "isolated":
    case "reserved":
      return { place: "nowhere", state: "isolated", reason };
  }
}

function goalUnderRule(verdict: VmVerdict, inputs: GoalInputs): Goal {
  const { intent, detached, released, rememberedVm, holders } = inputs;
  const firstAllowed = (...names: (string | null | undefined)[]): string | undefined =>
    names.find((name): name is string => typeof name === "string" && verdict.vms.includes(name));
  const current = firstAllowed(intent.vm, ...holders);
  const followsRunning = verdict.rule?.chooseVm === "running";
  // A suspension ends when its VM stops, so a suspended device must not switch to another running VM.
  const running = followsRunning && !intent.suspended ? runningVm(verdict, inputs) : undefined;
  const vm = running ?? current ?? firstAllowed(rememberedVm, verdict.vms[0]);

  if (released && !verdict.isolated) {
    return { place: "host", vm, state: "host", reason: "the user gave it back to the host" };
  }
  if (detached) return { place: "nowhere", vm, state: "detached", reason: "the user detached it" };
  if (intent.suspended) {
    const reason = `it is suspended until ${intent.suspendedBy === "sleep" ? "the host wakes" : "it is resumed"}`;
    return { place: "nowhere", vm, state: "suspended", reason };
  }
  if (current === undefined && !intent.managed && !verdict.loan) {
    const reason = "it was plugged in before the daemon started, and --attach-connected (-a) is off";
    if (inputs.blocksUnmanaged) return { place: "nowhere", vm, state: "blocked", reason };
    return { place: "untouched", vm, state: verdict.isolated ? "isolated" : "host", reason };
  }
  if (followsRunning && running === undefined && inputs.isAllowedOnHost()) {
    return { place: "host", vm, state: "host", reason: `none of its VMs (${verdict.vms.join(", ")}) is running` };
  }
  const isChosen = followsRunning || current !== undefined || (verdict.rule?.rememberChoice && vm === rememberedVm);
  if (vm === undefined || (!isChosen && intent.mustChoose && verdict.rule?.userChooses)) {
    return {
      place: "nowhere",
      vm,
      state: "choosing",
      reason: `it is waiting for you to choose a VM: ${verdict.vms.join(", ")}`,
    };
  }
  return { place: "vm", vm, options: attachOptionsOf(verdict), reason: verdict.reason };
}

/** The VM of a rule with `chooseVm: running`. One that has not answered yet is waited for, to keep the rule's order. */
function runningVm(
  { vms, rule }: VmVerdict,
  { intent, holders, rememberedVm, stateOf }: GoalInputs,
): string | undefined {
  const mayRun = (name: string): boolean => ["running", "unknown"].includes(stateOf(name) ?? "down");
  return [intent.vm, ...holders, rule?.rememberChoice ? rememberedVm : null, ...vms].find(
    (name): name is string => name !== null && vms.includes(name) && (holders.includes(name) || mayRun(name)),
  );
}

/** Options that are at their default are left out, so that two sets with the same effect are equal. */
export function attachOptionsOf(verdict: Verdict): AttachOptions {
  const rule = verdict.to === "vm" ? verdict.rule : null;
  return {
    ...(rule?.guestReset === false && { guestReset: false }),
    ...(rule?.inputLinux && { inputLinux: { grabToggle: rule.grabToggle ?? "ctrl-ctrl" } }),
    ...(rule?.readOnly && { readOnly: true }),
    ...(rule?.qemuUseRootBus && { qemuUseRootBus: true }),
    ...(rule?.sameSlot && { sameSlot: true }),
    ...(rule?.romFile && { romFile: rule.romFile }),
  };
}

/** Equal for goals that need the same steps. */
export function goalKey(goal: Goal): string {
  return goal.place === "vm" ? `vm ${goal.vm} ${JSON.stringify(goal.options)}` : goal.place;
}

export function allowedVms(verdict: Verdict): readonly string[] {
  return verdict.to === "vm" ? verdict.vms : [];
}

/** A card that only comes along with its IOMMU group runs no hook. */
export function hookOf(verdict: Verdict): string | undefined {
  return verdict.to === "vm" && !verdict.iommuMember ? verdict.rule?.hook : undefined;
}

export function isIsolated(verdict: Verdict): boolean {
  return verdict.to === "isolated" || (verdict.to === "vm" && verdict.isolated);
}
