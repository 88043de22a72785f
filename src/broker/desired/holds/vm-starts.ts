import { type Journal, writeOrWarn } from "../../../state/journal.ts";
import type { Vm, VmChange } from "../../actual/vm.ts";
import { allowedVms, returnsToHost } from "../goal.ts";
import type { Context, Owner } from "../owner.ts";
import type { Hold, Subject } from "./hold.ts";

/** Nothing reports a hypervisor that exits before it has opened its socket. */
const START_TIMEOUT_MS = 30_000;
/** How long a card that several VMs share waits for the next, so that the desktop is not started in between. */
const NEXT_START_MS = 3000;

/** Keeps cards off the host while a VM is about to start, and briefly after the end of one that shares them. */
export class VmStarts implements Owner {
  /** The VMs whose cards are being made ready. A VM is listed once for each request. */
  private readonly preparing: string[] = [];
  /** The VMs whose `returnToHost` cards are ready, and must not return while the VM starts. */
  private readonly timers = new Map<string, NodeJS.Timeout>();
  /** By id, the shared cards whose VM has just ended. */
  private readonly justFreed = new Map<string, NodeJS.Timeout>();
  private readonly journal: Journal<true>;

  constructor(
    private readonly context: Pick<Context, "vms" | "table" | "lastPlanOf" | "enqueueAll" | "openJournal" | "log">,
  ) {
    this.journal = context.openJournal("starting-vms");
    for (const [vm] of this.journal.entries()) this.awaitStart(vm);
  }

  holdsOn({ device, verdict, rules, group }: Subject): Hold[] {
    const isStarting = (vm: string): boolean =>
      this.preparing.includes(vm) || (this.timers.has(vm) && returnsToHost({ verdict, rules }));
    const vm = device.kind === "pci" ? allowedVms(verdict).find(isStarting) : undefined;
    if (vm) return [{ owner: "vm-start", effect: "off-host", startingVm: vm, reason: `${vm} is about to start` }];
    const isJustFreed = returnsToHost({ verdict, rules }) && group.some((one) => this.justFreed.has(one.device.id));
    return isJustFreed ? [{ owner: "vm-end", effect: "off-host", reason: "another VM may be about to start" }] : [];
  }

  /** The VM's time to start begins once `prepare` has succeeded, so that a slow hook does not use it up. */
  async whilePreparing(vm: string, hasReturningCards: boolean, prepare: () => Promise<void>): Promise<void> {
    if (hasReturningCards) writeOrWarn(this.context.log, () => this.journal.set(vm, true));
    this.preparing.push(vm);
    try {
      await prepare();
      if (hasReturningCards) this.awaitStart(vm);
    } finally {
      this.preparing.splice(this.preparing.indexOf(vm), 1);
    }
  }

  vmRefreshed(vm: Vm, { previous, restarted, left = [] }: VmChange): void {
    if (vm.state === "down") for (const id of left) this.awaitNextVm(id);
    if (vm.state === "running" && (previous !== "running" || restarted)) this.end(vm.name);
  }

  end(vm: string): void {
    writeOrWarn(this.context.log, () => this.journal.delete(vm));
    clearTimeout(this.timers.get(vm));
    if (this.timers.delete(vm)) this.context.enqueueAll();
  }

  close(): void {
    for (const timer of [...this.timers.values(), ...this.justFreed.values()]) clearTimeout(timer);
  }

  private awaitNextVm(id: string): void {
    const { table, lastPlanOf, enqueueAll } = this.context;
    const record = table.get(id);
    const plan = record && lastPlanOf(record);
    if (!plan || !returnsToHost(plan) || allowedVms(plan.verdict).length < 2) return;
    clearTimeout(this.justFreed.get(id));
    const timer = setTimeout(() => this.justFreed.delete(id) && enqueueAll(), NEXT_START_MS);
    this.justFreed.set(id, timer);
  }

  private awaitStart(vm: string): void {
    clearTimeout(this.timers.get(vm));
    const timer = setTimeout(async () => {
      // A large VM can still be starting, which libvirt announces only when it is done.
      await this.context.vms.named(vm)?.refresh();
      if (this.timers.get(vm) === timer) this.end(vm);
    }, START_TIMEOUT_MS);
    this.timers.set(vm, timer);
  }
}
