import type { Log } from "../../common/log.ts";
import { type Journal, writeOrWarn } from "../../state/journal.ts";

/** Nothing reports a hypervisor that exits before it has opened its socket. */
const START_TIMEOUT_MS = 30_000;

/** The VMs that are about to start. Their `returnToHost` cards stay off the host, although the VMs do not run yet. */
export class VmStarts {
  private readonly timers = new Map<string, NodeJS.Timeout | undefined>();

  constructor(
    private readonly journal: Journal<true>,
    private readonly log: Log,
    private readonly changed: () => void,
    private readonly refresh: (vm: string) => Promise<void> | undefined,
  ) {
    for (const [vm] of journal.entries()) this.startTimeout(vm);
  }

  has(vm: string): boolean {
    return this.timers.has(vm);
  }

  begin(vm: string): void {
    clearTimeout(this.timers.get(vm));
    this.timers.set(vm, undefined);
    writeOrWarn(this.log, () => this.journal.set(vm, true));
    this.changed();
  }

  /** Called once the cards are ready, so that a slow hook does not use up the VM's time. */
  startTimeout(vm: string): void {
    if (this.journal.get(vm) === undefined && !this.has(vm)) return;
    clearTimeout(this.timers.get(vm));
    const timer = setTimeout(async () => {
      // A large VM can still be starting, which libvirt announces only when it is done.
      await this.refresh(vm);
      if (this.timers.get(vm) === timer) this.end(vm);
    }, START_TIMEOUT_MS);
    this.timers.set(vm, timer);
  }

  end(vm: string): void {
    clearTimeout(this.timers.get(vm));
    if (!this.timers.delete(vm)) return;
    writeOrWarn(this.log, () => this.journal.delete(vm));
    this.changed();
  }

  close(): void {
    for (const timer of this.timers.values()) clearTimeout(timer);
  }
}
