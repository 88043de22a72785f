import { type Journal, writeOrWarn } from "../../../state/journal.ts";
import type { Vm, VmChange } from "../../actual/vm.ts";
import { allowedVms, returnsToHost } from "../goal.ts";
import type { Context, Owner } from "../owner.ts";
import type { Hold, Subject } from "./hold.ts";

/** Nothing reports a hypervisor that exits before it has opened its socket. */
const START_TIMEOUT_MS = 30_000;

/** Keeps the cards of a VM that is about to start off the host. */
export class VmStarts implements Owner {
  /** The VMs whose cards are being made ready. A VM is listed once for each request. */
  private readonly preparing: string[] = [];
  /** The VMs whose `returnToHost` cards are ready, and must not return while the VM starts. */
  private readonly timers = new Map<string, NodeJS.Timeout>();
  private readonly journal: Journal<true>;

  constructor(private readonly context: Pick<Context, "vms" | "enqueueAll" | "openJournal" | "log">) {
    this.journal = context.openJournal("starting-vms");
    for (const [vm] of this.journal.entries()) this.awaitStart(vm);
  }

  holdsOn({ device, verdict, rules }: Subject): Hold[] {
    const isStarting = (vm: string): boolean =>
      this.preparing.includes(vm) || (this.timers.has(vm) && returnsToHost({ verdict, rules }));
    const vm = device.kind === "pci" ? allowedVms(verdict).find(isStarting) : undefined;
    return vm === undefined ? [] : [{ owner: "vm-start", effect: "off-host", reason: `${vm} is about to start` }];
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

  vmRefreshed(vm: Vm, { previous, restarted }: VmChange): void {
    if (vm.state === "running" && (previous !== "running" || restarted)) this.end(vm.name);
  }

  end(vm: string): void {
    writeOrWarn(this.context.log, () => this.journal.delete(vm));
    clearTimeout(this.timers.get(vm));
    if (this.timers.delete(vm)) this.context.enqueueAll();
  }

  close(): void {
    for (const timer of this.timers.values()) clearTimeout(timer);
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
