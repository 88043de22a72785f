import type { Rule, Verdict, VmVerdict } from "../../model/verdict.ts";
import type { AttachOptions } from "../../vmm/backend.ts";
import type { DeviceState, VmView } from "../control.ts";
import type { Hold } from "./holds/hold.ts";

/**
 * Where a device should be now. `nowhere`: in no VM, and not given to the host either.
 * A goal outside the VMs may still name the one that the device would go to.
 */
export type Goal = { place: "vm"; vm: string; options: AttachOptions; reason: string } | GoalOutsideVms;

type GoalOutsideVms = { place: "host" | "nowhere" | "untouched"; vm?: string; state: DeviceState; reason: string };

/** Where a device should be, and why. */
export interface Plan {
  /** What the rules and the grants say. */
  readonly verdict: Verdict;
  /** The holds that are in force. */
  readonly holds: readonly Hold[];
  readonly goal: Goal;
  /** The rules that send it, or another member of its IOMMU group, to a VM. */
  readonly rules: readonly Rule[];
  /** The VM that it was sent to, among those that its rule allows. */
  readonly chosenVm: string | undefined;
  /** The goal comes from an attach request that has not succeeded yet. */
  readonly tentative: boolean;
  /** One of its holds binds guests, even if that hold has yielded to a request for now. */
  readonly bindsGuests: boolean;
  /** What the host may do with the device if no VM is to have it. */
  hostVerdict(): Verdict;
}

interface GoalInputs extends Pick<Plan, "holds" | "rules" | "chosenVm" | "hostVerdict"> {
  rememberedVm: string | null;
  /** The VMs that have it now. */
  holders: readonly string[];
  stateOf(vm: string): VmView["state"] | undefined;
}

export function goalOf(verdict: Verdict, inputs: GoalInputs): Goal {
  if (verdict.to !== "vm") return goalOutsideVms(verdict);
  const { holds, rules, chosenVm, holders, rememberedVm, stateOf } = inputs;
  const out = holds.filter((hold) => hold.effect === "out");
  const only = holds.find((hold) => hold.effect === "only");
  const followsRunning = !only && verdict.rule?.chooseVm === "running";
  // A suspension ends when its VM stops, so a suspended device must not switch to another running VM.
  const running = followsRunning && !isHeldBy(inputs, "suspend") ? runningVm(verdict, inputs) : undefined;
  const turn = returnsToHost({ verdict, rules }) ? whoseTurn(verdict, inputs) : undefined;
  const vm =
    running ?? firstAllowed(verdict, [only?.vm ?? turn, chosenVm, ...holders, rememberedVm, verdict.vms[0]]) ?? "";
  const onHost = (reason: string): Goal => ({ place: "host", vm, state: "host", reason });

  const firm = out.find(({ instead }) => instead);
  const isStopped = stateOf(vm) === "down" && !holds.some(({ effect }) => effect === "off-host");
  if (firm?.instead !== "host" && isStopped && returnsToHost({ verdict, rules })) {
    const stopped = verdict.vms.length > 1 ? "none of its VMs is running" : `${vm} is not running`;
    return onHost(`${stopped}, and its rule has returnToHost`);
  }
  if (!firm && followsRunning && running === undefined && inputs.hostVerdict().to === "host") {
    return onHost(`none of its VMs (${verdict.vms.join(", ")}) is running`);
  }
  const hold = firm ?? out[0];
  if (hold) return { place: hold.instead ?? "nowhere", vm, state: hold.state, reason: hold.reason };
  return { place: "vm", vm, options: attachOptionsOf(verdict), reason: only?.reason ?? verdict.reason };
}

export function goalOutsideVms({ to, reason }: Verdict): GoalOutsideVms {
  if (to === "host") return { place: "host", state: "host", reason };
  return { place: "nowhere", state: to === "ask" ? "asking" : to === "blocked" ? "blocked" : "isolated", reason };
}

/** The VM of a rule with `chooseVm: running`. One that has not answered yet is waited for, to keep the rule's order. */
function runningVm(verdict: VmVerdict, { chosenVm, holders, rememberedVm, stateOf }: GoalInputs): string | undefined {
  const mayRun = (name: string): boolean =>
    holders.includes(name) || ["running", "unknown"].includes(stateOf(name) ?? "");
  const preferred = [chosenVm, ...holders, verdict.rule?.rememberChoice ? rememberedVm : null, ...verdict.vms];
  return firstAllowed(
    verdict,
    preferred.filter((name) => name && mayRun(name)),
  );
}

/** The VM of a card with `returnToHost`: the one that is starting, or else one that is not known to be down. */
function whoseTurn(verdict: VmVerdict, { holds, chosenVm, holders, stateOf }: GoalInputs): string | undefined {
  const mayRun = [chosenVm, ...holders, ...verdict.vms].filter((name) => name && (stateOf(name) ?? "down") !== "down");
  return firstAllowed(verdict, [...startingVms(holds), ...mayRun]);
}

/** The VMs whose start keeps the device off the host. */
export function startingVms(holds: readonly Hold[]): string[] {
  return holds.flatMap((hold) => (hold.effect === "off-host" && hold.startingVm) || []);
}

export function firstAllowed(verdict: Verdict, names: readonly (string | null | undefined)[]): string | undefined {
  return names.find((name): name is string => allowedVms(verdict).includes(name ?? ""));
}

export function isHeldBy({ holds }: Pick<Plan, "holds">, owner: string): boolean {
  return holds.some((hold) => hold.owner === owner);
}

/** The user gave it back to the host, which may yet have to allow it. */
export function isReleased({ holds }: Pick<Plan, "holds">): boolean {
  return holds.some((hold) => hold.owner === "detach" && hold.effect === "out" && hold.state !== "detached");
}

/** The card is the host's while its VM is down. */
export function returnsToHost({ verdict, rules }: Pick<Plan, "verdict" | "rules">): boolean {
  return verdict.to === "vm" && !verdict.isolated && rules.some((rule) => rule.returnToHost);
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
