import { Backoff } from "../../common/backoff.ts";
import type { VmView } from "../control.ts";

/** A socket can exist for some seconds before it accepts connections, and no event marks that moment. */
const RECHECKS_WHILE_DOWN = 9;

/** Refreshes a VM again and again while its state is unsettled. No timer runs otherwise. */
export class RefreshTimer {
  private readonly backoff = new Backoff();
  private rechecksLeft = 0;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(private readonly refresh: () => void) {}

  /** The VM may be about to start, so finding it down does not settle the matter yet. */
  expectStart(): void {
    this.rechecksLeft = RECHECKS_WHILE_DOWN;
    this.backoff.reset();
  }

  /** To be called after each attempt to ask the VM. */
  update(state: VmView["state"], hasDeadEntries: boolean): void {
    clearTimeout(this.timer);
    if (state === "running") this.rechecksLeft = 0;
    const isUnsettled = state === "down" ? this.rechecksLeft-- > 0 : state !== "running" || hasDeadEntries;
    if (!isUnsettled) this.backoff.reset();
    else if (!this.closed) this.timer = setTimeout(this.refresh, this.backoff.nextMs());
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
  }
}
