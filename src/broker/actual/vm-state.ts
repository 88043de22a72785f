import { Failure } from "../../common/failure.ts";
import type { VmView } from "../control.ts";

/** Whether a VM ran when its hypervisor was last asked, and the reason that the user is given. */
export class VmState {
  private current: VmView["state"] = "unknown";
  private answered = false;
  private lastFailure: Failure | null = null;
  /** What looks wrong with the VM's address in the config, which would explain why it seems to be down. */
  addressMistake: string | null = null;

  get value(): VmView["state"] {
    return this.current;
  }

  get isStarting(): boolean {
    return this.current === "unresponsive" && this.lastFailure?.code === "vm_not_ready";
  }

  /** Every attempt to ask it since the daemon started has failed. Being down counts as an answer. */
  get hasNeverAnswered(): boolean {
    return !this.answered && this.current === "unresponsive";
  }

  markAnswered(state: "running" | "down"): void {
    this.current = state;
    this.answered = true;
  }

  markUnresponsive(failure: Failure): void {
    this.current = "unresponsive";
    this.lastFailure = failure;
  }

  reason(vmName: string): string {
    if (this.isStarting) return `${vmName} is starting: ${this.lastFailure?.message}`;
    if (this.current === "unresponsive") return `${vmName} does not answer: ${this.lastFailure?.message}`;
    if (this.current === "down" && this.addressMistake) return `${vmName} is not running: ${this.addressMistake}`;
    const phrases = { unknown: "has not answered yet", running: "is running", down: "is not running" };
    return `${vmName} ${phrases[this.current]}`;
  }

  /** Why nothing can be asked of the VM now, or null. */
  obstacle(vmName: string): Failure | null {
    if (this.current === "running") return null;
    return new Failure(this.current === "down" ? "vm_down" : "vm_unresponsive", this.reason(vmName));
  }
}
