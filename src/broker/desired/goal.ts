import type { DecisionContext, UserDecision, Verdict, VmVerdict } from "../../model/verdict.ts";
import type { DeviceState } from "../control.ts";

/** What holds for one plug of a device, beyond the rules. It outlives the daemon, but not an unplug. */
export interface Intent {
  /** False for a device that was there before a daemon without `-a`. */
  managed: boolean;
  /** It was plugged in just now, so where a rule lets the user pick its VM, they have yet to. */
  mustChoose: boolean;
  /** The VM that it was sent to, among those that its rule allows. */
  vm: string | null;
  suspended: boolean;
  /** Its prompt ran out. */
  unanswered: boolean;
  /** An answer for this once. */
  ruling?: UserDecision;
  follows?: DecisionContext["follows"];
}

export const FRESH_INTENT: Intent = {
  managed: true,
  mustChoose: false,
  vm: null,
  suspended: false,
  unanswered: false,
};

/**
 * Where a device should be now. `aside`: in no VM, and not handed to the host either.
 * A goal outside the VMs may still name the one that the device would go to.
 */
export type Goal =
  | { place: "vm"; vm: string; reason: string }
  | { place: "host" | "aside" | "untouched"; vm?: string; state: DeviceState; reason: string };

export interface Wishes {
  intent: Intent;
  detached: boolean;
  released: boolean;
  /** No USB device may keep a host driver just because it was there first. */
  blocksUnmanaged: boolean;
  rememberedVm: string | null;
  /** The VMs that hold it now. */
  holders: readonly string[];
}

export function goalOf(verdict: Verdict, wishes: Wishes): Goal {
  const { reason } = verdict;
  switch (verdict.to) {
    case "vm":
      return goalUnderRule(verdict, wishes);
    case "host":
      return { place: "host", state: "host", reason };
    case "ask":
      return { place: "aside", state: "asking", reason };
    case "blocked":
      return { place: "aside", state: "blocked", reason };
    case "isolated":
    case "reserved":
      return { place: "aside", state: "isolated", reason };
  }
}

function goalUnderRule(verdict: VmVerdict, wishes: Wishes): Goal {
  const { intent, detached, released, rememberedVm, holders } = wishes;
  const firstAllowed = (...names: (string | null | undefined)[]): string | undefined =>
    names.find((name): name is string => typeof name === "string" && verdict.vms.includes(name));
  const settled = firstAllowed(intent.vm, ...holders);
  const vm = settled ?? firstAllowed(rememberedVm, verdict.vms[0]);

  if (released && !verdict.isolated) {
    return { place: "host", vm, state: "host", reason: "the user gave it back to the host" };
  }
  if (detached) return { place: "aside", vm, state: "detached", reason: "the user detached it" };
  if (intent.suspended) return { place: "aside", vm, state: "suspended", reason: "it is suspended until a resume" };
  if (settled === undefined && !intent.managed) {
    const reason = "it was there before the daemon, which was started without -a";
    if (wishes.blocksUnmanaged) return { place: "aside", vm, state: "blocked", reason };
    return { place: "untouched", vm, state: verdict.isolated ? "isolated" : "host", reason };
  }
  const isChosen = settled !== undefined || (verdict.rule?.rememberChoice && vm === rememberedVm);
  if (vm === undefined || (!isChosen && intent.mustChoose && verdict.rule?.userChooses)) {
    return { place: "aside", vm, state: "choosing", reason: `the user is to pick one of ${verdict.vms.join(", ")}` };
  }
  return { place: "vm", vm, reason: verdict.reason };
}

export function goalKey(goal: Goal): string {
  return goal.place === "vm" ? `vm ${goal.vm}` : goal.place;
}

export function allowedVms(verdict: Verdict): readonly string[] {
  return verdict.to === "vm" ? verdict.vms : [];
}

export function isIsolated(verdict: Verdict): boolean {
  return verdict.to === "isolated" || (verdict.to === "vm" && verdict.isolated);
}
