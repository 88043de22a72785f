import { Failure } from "../../../common/failure.ts";
import { type Journal, writeOrWarn } from "../../../state/journal.ts";
import type { Vm } from "../../actual/vm.ts";
import type { DeviceView, Requester } from "../../control.ts";
import type { DeviceRecord, Note } from "../device-table.ts";
import type { Context, Owner } from "../owner.ts";
import type { Hold, Subject } from "./hold.ts";

/** Keeps out what `suspend` took from a VM, until a resume, an attach or the end of that run of the VM. */
export class Suspensions implements Owner {
  /** `lifted` by the VM's end. The caller is still expected to resume it. */
  private readonly notes: Note<{ by: Requester; lifted?: true }>;
  /** By address, since a card that vanishes loses its notes. Its resume must fail, so that the caller restarts the VM. */
  private readonly cards: Journal<{ id: string; label: string; vm: string }>;

  constructor(private readonly context: Pick<Context, "table" | "vms" | "planOf" | "openJournal" | "log">) {
    this.notes = context.table.note("suspension");
    this.cards = context.openJournal("suspended-cards");
  }

  holdsOn({ record }: Subject): Hold[] {
    const note = this.notes.get(record);
    if (!note || note.lifted) return [];
    const hold = { owner: "suspend", effect: "out", instead: "nowhere", state: "suspended" } as const;
    return [
      { ...hold, reason: "it is suspended until it is resumed", yieldsTo: ["attach"], bindsGuests: note.by === "host" },
    ];
  }

  awaitsResume(record: DeviceRecord): boolean {
    return this.notes.get(record) !== undefined;
  }

  begin(record: DeviceRecord, by: Requester): void {
    const { vms, log } = this.context;
    const { device } = record;
    const earlier = this.notes.get(record);
    // A guest must not take over the host's suspension, or it could then end it.
    if (by === "host" || !earlier || earlier.lifted) this.notes.set(record, { by });
    const [holder] = vms.holders(device.id);
    if (device.kind !== "pci" || !holder) return;
    writeOrWarn(log, () => this.cards.set(device.address, { id: device.id, label: device.label, vm: holder.name }));
  }

  requested(record: DeviceRecord): void {
    this.notes.set(record, undefined);
  }

  /** A suspend is for one run of a VM: callers restart a VM to get its devices back. */
  vmRefreshed(vm: Vm, { startedOrStopped }: { startedOrStopped: boolean }): void {
    if (!startedOrStopped) return;
    const { table, planOf } = this.context;
    for (const record of table.all()) {
      const note = this.notes.get(record);
      if (note && planOf(record).goal.vm === vm.name) this.notes.set(record, { ...note, lifted: true });
    }
    if (vm.state === "down") return;
    for (const [address, card] of this.cards.entries()) if (card.vm === vm.name) this.forgetCard(address);
  }

  /** For after a resume. Throws if a card is gone, unless the one now at its address has taken its place. */
  requireCardsBack(vmName: string | null, devices: readonly DeviceView[]): void {
    const lost: string[] = [];
    for (const [address, { id, label, vm }] of this.cards.entries()) {
      if (vm !== (vmName ?? vm)) continue;
      const now = devices.find(({ device }) => device.kind === "pci" && device.address === address);
      const isSameCard = now?.device.id === id;
      if (now?.vm === vm || now?.detached || (isSameCard && now.verdict.to !== "vm")) this.forgetCard(address);
      else if (!now) lost.push(`${label} cannot return to ${vm}, because it is gone`);
      else if (!isSameCard) lost.push(`${label} cannot return to ${vm}: ${describeSuccessor(now)}`);
    }
    if (lost.length > 0) throw new Failure("device_gone", lost.join("; "));
  }

  private forgetCard(address: string): void {
    writeOrWarn(this.context.log, () => this.cards.delete(address));
  }
}

function describeSuccessor({ device, state, reason }: DeviceView): string {
  return `${device.label} has its address now, and is in the state "${state}" because ${reason}`;
}
