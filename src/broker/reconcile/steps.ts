import type { Lease, Purpose, ReadyingStep } from "../actual/handovers.ts";
import type { Vm } from "../actual/vm.ts";
import { isHeldUp } from "./retries.ts";
import { isLeasedTo, type Situation } from "./snapshot.ts";

export type Step = { member: Situation } & (
  | { kind: "adopt" | "detach"; vm: Vm }
  | { kind: "withdraw" | "release" | "unprepare" | "end"; lease: Lease }
  | { kind: "guard"; authorized: boolean }
  | { kind: ReadyingStep; purpose: Purpose }
  | { kind: "attach"; vm: Vm; purpose: Purpose }
);

export interface Surroundings {
  isSticky(lease: Lease): boolean;
  /** What each member's authorization was just set to. It is not set twice, whatever the kernel made of it. */
  guarded: ReadonlyMap<string, boolean>;
  /** Members that have only just entered their VM, and leave again if the others cannot follow. */
  newcomers: ReadonlySet<string>;
}

/**
 * The next thing to do for devices that move together, or null when there is nothing to do now.
 * The order is the safety: out of the old VM, undo, then ready everything, then into the new one.
 */
export function nextStep(group: readonly Situation[], surroundings: Surroundings): Step | null {
  const first = (find: (member: Situation) => Step | null): Step | null =>
    group.reduce<Step | null>((step, member) => step ?? find(member), null);

  const isCalledOff = group.some((member) => member.isCalledOff);
  const isRecalled = ({ entry }: Situation): boolean => isCalledOff && surroundings.newcomers.has(entry.device.id);
  const departure = first(adoption) ?? first((member) => eviction(member, isRecalled(member)));
  if (departure) return departure;
  if (group.some((member) => member.doubter || member.unheardFrom || (member.isHeld && !member.hasArrived)))
    return null;

  const leader = isCalledOff
    ? undefined
    : group.find((member) => member.isAwaited || (member.isSetApart && !member.isHeld));
  const undoing =
    first((member) => unwinding(member, group, leader, surroundings)) ??
    first((member) => guarding(member, leader, surroundings));
  const mustWait = group.some(({ entry }) => isHeldUp(entry, "enter") || isHeldUp(entry, "host"));
  if (undoing || !leader || mustWait) return undoing;

  return (
    first((member) => readying(member, "prepare", leader)) ??
    first((member) => readying(member, "take", leader)) ??
    first((member) => (member.isAwaited ? readying(member, "add", leader) : null)) ??
    first(offering)
  );
}

function adoption(member: Situation): Step | null {
  const vm = member.holders.find((holder) => member.isOursIn(holder));
  return vm && !member.lease?.inUse ? { kind: "adopt", member, vm } : null;
}

function eviction(member: Situation, isRecalled: boolean): Step | null {
  if (isHeldUp(member.entry, "leave")) return null;
  const staysIn = isRecalled ? undefined : member.target;
  const vm = member.holders.find(
    (holder) => holder !== staysIn && holder.state === "running" && member.isOursIn(holder),
  );
  return vm ? { kind: "detach", member, vm } : null;
}

/** One member keeps its whole IOMMU group off the host. */
function holdsGroupOffHost({ entry, lease, isHeld }: Situation): boolean {
  return isHeld || (lease?.debts.kept === true && entry.goal.place !== "host" && entry.verdict.to !== "reserved");
}

function unwinding(
  member: Situation,
  group: readonly Situation[],
  leader: Situation | undefined,
  { isSticky }: Surroundings,
): Step | null {
  const { lease, entry, target } = member;
  if (!lease || member.isHeld || isHeldUp(entry, "host")) return null;
  const { debts, done, spent } = lease;
  const purpose = member.purpose(leader);
  const entering = leader !== undefined && member.isAwaited;
  const fits = purpose.handover === debts.handover;
  const hookChanged = debts.prepared !== null && debts.prepared.program !== purpose.hook?.program;

  const isForTarget = debts.vm === null || (target !== undefined && isLeasedTo(lease, target));
  const usable = entering && !spent && fits && isForTarget && !hookChanged;
  if (!usable && (debts.vm || debts.added)) return { kind: "withdraw", member, lease };

  const groupIsOff = leader !== undefined || group.some(holdsGroupOffHost);
  const isWorthKeeping = debts.kept || !spent || group.some((other) => other.isHeld);
  const staysOff = isSticky(lease) && groupIsOff && entry.goal.place !== "host" && isWorthKeeping;
  const holds = usable || (staysOff && (fits || !leader));
  if (!holds && debts.taken) return { kind: "release", member, lease };
  if (debts.prepared && (!holds || !done.has("prepare") || (entering && hookChanged))) {
    return { kind: "unprepare", member, lease };
  }
  return holds ? null : { kind: "end", member, lease };
}

function guarding(member: Situation, leader: Situation | undefined, { guarded }: Surroundings): Step | null {
  const { entry } = member;
  if (member.lease || member.isHeld || leader || entry.goal.place === "untouched") return null;
  // Blocking it would pull it out of a VM that got it before this daemon started, and has not said so yet.
  if (isHeldUp(entry, "host") || member.candidates.some((vm) => !vm.surveyed)) return null;
  const authorized = entry.goal.place === "host";
  const differs = guarded.get(entry.device.id) !== authorized && member.isAuthorized === !authorized;
  return differs ? { kind: "guard", member, authorized } : null;
}

function readying(member: Situation, kind: ReadyingStep, leader: Situation): Step | null {
  if (member.isHeld || member.entry.goal.place === "host" || member.lease?.done.has(kind)) return null;
  const purpose = member.purpose(leader);
  return kind === "take" || purpose.hook ? { kind, member, purpose } : null;
}

function offering(member: Situation): Step | null {
  const { target } = member;
  return target && member.isAwaited ? { kind: "attach", member, vm: target, purpose: member.purpose() } : null;
}
