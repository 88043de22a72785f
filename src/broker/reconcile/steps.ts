import { functionOf } from "../../model/device.ts";
import type { HandoverState, PreparationStep, Purpose } from "../actual/handovers.ts";
import type { Vm } from "../actual/vm.ts";
import { isHandedTo } from "../actual/vms.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { returnsToHost } from "../desired/goal.ts";
import type { Phase } from "./retries.ts";
import type { DeviceSnapshot } from "./snapshot.ts";

export type Step = { member: DeviceSnapshot } & (
  | { kind: "adopt" | "detach"; vm: Vm }
  | { kind: "withdraw" | "release" | "unprepare" | "end"; handover: HandoverState }
  | { kind: "authorize"; authorized: boolean }
  | { kind: "bindDrivers" }
  | { kind: PreparationStep; purpose: Purpose }
  | { kind: "attach"; vm: Vm; purpose: Purpose }
);

export const PHASES: Record<Step["kind"], Phase> = {
  adopt: "host",
  detach: "leave",
  withdraw: "host",
  release: "host",
  unprepare: "host",
  end: "host",
  authorize: "host",
  bindDrivers: "host",
  prepare: "enter",
  take: "enter",
  add: "enter",
  attach: "enter",
};

/** What the earlier steps of this pass over the group have done. */
export interface Progress {
  /** What each member's authorization was just set to. It is not set twice, even if the kernel ignored it. */
  authorized: Map<DeviceRecord, boolean>;
  /** Members that have just entered their VM, and leave again if the others cannot follow. */
  attached: Set<DeviceRecord>;
}

/**
 * The next thing to do for devices that move together, or null when there is nothing to do now.
 * Safety rests on the order: out of the old VM, undo, prepare every member, and only then into the new VM.
 */
export function nextStep(group: readonly DeviceSnapshot[], progress: Progress): Step | null {
  const first = (find: (member: DeviceSnapshot) => Step | null): Step | null =>
    group.reduce<Step | null>((step, member) => step ?? find(member), null);

  const hasFailed = group.some((member) => member.hasFailedToEnter);
  const mustRollBack = ({ record }: DeviceSnapshot): boolean => hasFailed && progress.attached.has(record);
  const vmStep = first(adoptStep) ?? first((member) => detachStep(member, mustRollBack(member)));
  if (vmStep) return vmStep;
  if (group.some(mayBeElsewhere)) return null;

  // The member that makes the whole group leave the host.
  const leader = hasFailed
    ? undefined
    : group.find((member) => member.canAttach || (member.mustBeOffHost && !member.isInVm));
  const hostStep =
    groupUndoStep(group, leader) ??
    first((member) => authorizeStep(member, leader, progress) ?? bindDriversStep(member, leader));
  const mustWait = group.some((member) => member.isBackingOff("enter") || member.isBackingOff("host"));
  if (hostStep || !leader || mustWait) return hostStep;

  return (
    first((member) => preparationStep(member, "prepare", leader)) ??
    first((member) => preparationStep(member, "take", leader)) ??
    first((member) => (member.canAttach ? preparationStep(member, "add", leader) : null)) ??
    groupAttachStep(group)
  );
}

function mayBeElsewhere(member: DeviceSnapshot): boolean {
  return Boolean(member.possibleHolder || member.unqueriedVm || (member.isInVm && !member.hasArrived));
}

function adoptStep(member: DeviceSnapshot): Step | null {
  const vm = member.holders.find((holder) => member.isManagedIn(holder));
  const mustRetry = member.isOpenToHost && !member.isBackingOff("host");
  return vm && (!member.handover?.inUse || mustRetry) ? { kind: "adopt", member, vm } : null;
}

function detachStep(member: DeviceSnapshot, mustRollBack: boolean): Step | null {
  if (member.isBackingOff("leave")) return null;
  const mustLeave = (vm: Vm): boolean =>
    mustRollBack || !(member.stayIn(vm) || (member.hasArrived && vm === member.target));
  const vm = member.holders.find((holder) => holder.state === "running" && mustLeave(holder));
  return vm ? { kind: "detach", member, vm } : null;
}

/** One member keeps its whole IOMMU group off the host. */
function keepsGroupOffHost({ plan, handover, isInVm }: DeviceSnapshot): boolean {
  return isInVm || (handover?.undo.kept === true && plan.goal.place !== "host" && plan.verdict.to !== "companion");
}

/** With `returnToHost` a hook restarts the desktop, so every member has its driver again before `unprepare` runs. */
function groupUndoStep(group: readonly DeviceSnapshot[], leader: DeviceSnapshot | undefined): Step | null {
  const steps = group.flatMap((member) => undoStep(member, group, leader) ?? []);
  const inPhases = group.some(({ plan }) => returnsToHost(plan));
  const ofKind = (kind: Step["kind"]): Step | undefined => steps.find((step) => step.kind === kind);
  return (inPhases ? (ofKind("withdraw") ?? ofKind("release")) : undefined) ?? steps[0] ?? null;
}

/** Undoes the parts of a hand-over that the device's goal does not need. */
function undoStep(
  member: DeviceSnapshot,
  group: readonly DeviceSnapshot[],
  leader: DeviceSnapshot | undefined,
): Step | null {
  const { handover, plan, target } = member;
  if (!handover || member.isInVm || member.isBackingOff("host")) return null;
  const { undo, done, needsRedo } = handover;
  const purpose = member.purpose(leader);
  const isEntering = leader !== undefined && member.canAttach;
  const isRightMethod = purpose.handover === undo.handover;
  const hookChanged = undo.prepared !== null && undo.prepared.program !== purpose.hook?.program;

  const isForTarget = undo.vm === null || (target !== undefined && isHandedTo(handover, target));
  const isUsable = isEntering && !needsRedo && isRightMethod && isForTarget && !hookChanged;
  if (!isUsable && (undo.vm || undo.added)) return { kind: "withdraw", member, handover };

  const groupIsOffHost = leader !== undefined || group.some(keepsGroupOffHost);
  const isWorthKeeping = undo.kept || !needsRedo || group.some((other) => other.isInVm);
  const staysOffHost = member.isSticky && groupIsOffHost && plan.goal.place !== "host" && isWorthKeeping;
  const isNeeded = isUsable || (staysOffHost && (isRightMethod || !leader));
  if (!isNeeded && undo.taken) return { kind: "release", member, handover };
  if (undo.prepared && (!isNeeded || !done.has("prepare") || (isEntering && hookChanged))) {
    return { kind: "unprepare", member, handover };
  }
  return isNeeded ? null : { kind: "end", member, handover };
}

function authorizeStep(member: DeviceSnapshot, leader: DeviceSnapshot | undefined, progress: Progress): Step | null {
  const { goal } = member.plan;
  if (member.handover || member.isInVm || leader || goal.place === "untouched") return null;
  // Blocking it would pull it out of a VM that got it before this daemon started, and is still being asked.
  if (member.isBackingOff("host") || member.candidates.some((vm) => vm.state === "unknown")) return null;
  const authorized = goal.place === "host";
  const differs = progress.authorized.get(member.record) !== authorized && member.isAuthorized === !authorized;
  return differs ? { kind: "authorize", member, authorized } : null;
}

/** Undoing a hand-over brings the drivers back. This is for a device that lost them in another way. */
function bindDriversStep(member: DeviceSnapshot, leader: DeviceSnapshot | undefined): Step | null {
  const { record, plan, isAuthorized } = member;
  if (!record.mayLackDrivers || member.handover || member.isInVm || leader || member.isBackingOff("host")) return null;
  const isForHost = isAuthorized === null || (isAuthorized && ["host", "untouched"].includes(plan.goal.place));
  return isForHost ? { kind: "bindDrivers", member } : null;
}

function preparationStep(member: DeviceSnapshot, kind: PreparationStep, leader: DeviceSnapshot): Step | null {
  if (member.isInVm || member.plan.goal.place === "host" || member.handover?.done.has(kind)) return null;
  const purpose = member.purpose(leader);
  return kind === "take" || purpose.hook ? { kind, member, purpose } : null;
}

/** A guest looks at a slot when its function 0 arrives, so with `sameSlot` that one goes last. */
function groupAttachStep(group: readonly DeviceSnapshot[]): Step | null {
  const steps = group.flatMap((member): Step[] =>
    member.target && member.canAttach ? [{ kind: "attach", member, vm: member.target, purpose: member.purpose() }] : [],
  );
  const goesLast = ({ member: { device, plan } }: Step): boolean =>
    device.kind === "pci" &&
    plan.goal.place === "vm" &&
    plan.goal.options.sameSlot === true &&
    functionOf(device) === 0;
  return steps.find((step) => !goesLast(step)) ?? steps[0] ?? null;
}
