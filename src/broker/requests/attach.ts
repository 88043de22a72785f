// The requests that put devices in a VM. They are saved only once they have succeeded.
import { asFailure, Failure } from "../../common/failure.ts";
import type { UserDecision } from "../../model/verdict.ts";
import { NeedsRestart } from "../../vmm/shared/failures.ts";
import type { Vm } from "../actual/vm.ts";
import type { Requester } from "../control.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import type { Mover } from "./mover.ts";
import { notForAnyVm, notForThisVm, refusalToEnter, superseded, whyItStays } from "./refusals.ts";

/** An attach of a device that no rule sends to the VM. */
interface Loan {
  decision: UserDecision;
  /** If the VM is down, it is enough that the device is in no other. */
  mayWait: boolean;
  /** Called once the device is in the VM. If it throws, the device goes back. */
  keep(): void;
}

export async function attach(
  mover: Mover,
  id: string,
  vmName: string | null,
  by: Requester,
  byTag: boolean,
): Promise<string[]> {
  const found = mover.find(id);
  const { record, plan } = found;
  if (plan.verdict.to !== "vm") throw notForAnyVm(found);
  const vm = mover.vmNamed(vmName ?? plan.goal.vm ?? "");
  if (!plan.verdict.vms.includes(vm.name)) throw notForThisVm(found, vm.name);
  mover.requireAuthority(record, by);
  const warning = byTag && !(found.hasArrived && found.target === vm) && whyItStays(found, "tag");
  if (!warning) await moveTo(mover, [record], vm);
  return warning ? [warning] : [];
}

/** Moves all of the devices with their groups, or none. */
export async function moveTo(mover: Mover, records: readonly DeviceRecord[], vm: Vm, loan?: Loan): Promise<void> {
  const { table, choices } = mover.context;
  const before = records.map((record) => mover.snapshot(record));
  const refusal = before.map(refusalToEnter).find(Boolean);
  if (refusal) throw refusal;
  const moves = before.map(({ record, plan, isDetached }) => {
    const isPick = plan.verdict.to === "vm" && plan.verdict.rule?.userChooses;
    return { record, isDetached, pick: isPick ? vm.name : null };
  });
  const devicesWith = (record: DeviceRecord) => table.groupOf(record).map(({ device }) => device);
  const members = records.flatMap((record) => table.groupOf(record));
  const ticket = mover.pending.register(members, vm.name);
  const requireCurrent = (): void => {
    for (const record of records) {
      if (record.gone) throw mover.whyNot(record);
      if (!ticket.isCurrent()) throw superseded(record.device);
    }
  };
  const waits = (): boolean => loan?.mayWait === true && vm.state === "down";
  let outside: DeviceRecord[] = [];

  const enter = async (): Promise<void> => {
    outside = members.filter(({ device }) => !vm.attachmentOf(device.id));
    await mover.retry(members);
    requireCurrent();
    const missing = moves.filter(({ record }) =>
      waits() ? mover.snapshot(record).mayBeInVm : !isIn(mover, record, vm),
    );
    // "vmm args" leaves a detached device out, so the detach must end even if the VM takes it only at its start.
    const failed = missing.find(({ record }) => missing.length < moves.length || !needsRestart(mover, record));
    if (failed) throw mover.whyNot(failed.record);
    const late = missing[0] && mover.whyNot(missing[0].record);
    loan?.keep();
    for (const { record, pick } of moves) choices.attach(devicesWith(record), pick);
    mover.endHolds(members, vm.name);
    if (!late) return;
    const note = missing[0]?.isDetached ? ". It is no longer detached, so the VM gets it at that start" : "";
    throw new Failure(late.code, late.message + note);
  };

  // Otherwise storage would stay where it has got to, and so would a device that had no VM before.
  const undo = async (error: unknown): Promise<never> => {
    const entered = outside.filter(({ device }) => vm.attachmentOf(device.id));
    if (entered.length === 0 || !ticket.isCurrent()) throw error;
    mover.pending.register(members, null);
    await mover.pending.register(entered, null).attempt({ name: "undo" }, () => mover.reconcile(members));
    throw error;
  };

  try {
    await Promise.all(records.map((record) => mover.refreshVms(record, vm)));
    requireCurrent();
    const obstacle = vm.obstacle();
    if (obstacle && !waits()) throw obstacle;
    for (const { record, pick } of moves) choices.requireRoomFor(devicesWith(record), pick);
    await ticket.attempt({ name: "attach", vm: vm.name, loan: loan?.decision }, () => enter().catch(undo));
  } finally {
    // After a failure, this puts the devices back where they were.
    if (ticket.isCurrent()) await mover.reconcile(members);
  }
}

/**
 * Tries a move until the VM has a slot for it, since a device that was waiting may get a new slot first.
 * Resolves to a sentence for each change to the VM, and a failure tells of them too.
 */
export async function addingSlots(vm: Vm, move: () => Promise<void>, changes: string[] = []): Promise<string[]> {
  const fail = (error: unknown): never => {
    const { code, message } = asFailure(error);
    throw changes.length === 0 ? error : new Failure(code, [message, ...changes].join(". "));
  };
  try {
    await move();
    return changes;
  } catch (error) {
    if (!vm.hasSlots || asFailure(error).code !== "no_free_port") fail(error);
    return addingSlots(vm, move, [...changes, await vm.setSlots().catch(fail)]);
  }
}

function isIn(mover: Mover, record: DeviceRecord, vm: Vm): boolean {
  const { hasArrived, fault, target } = mover.snapshot(record);
  return hasArrived && !fault && target?.name === vm.name;
}

function needsRestart(mover: Mover, record: DeviceRecord): boolean {
  return mover.groupOf(record).some(({ failedStep }) => failedStep?.failure instanceof NeedsRestart);
}
