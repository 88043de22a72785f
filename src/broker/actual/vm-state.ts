import { Failure } from "../../common/failure.ts";
import type { VmView } from "../control.ts";

/** Whether a VM ran when its hypervisor was last asked, and the reason that the user is given. */
export abstract class VmState {
  abstract readonly name: string;
  private current: VmView["state"] = "unknown";
  private answered = false;
  private lastFailure: Failure | null = null;
  /** What looks wrong with the VM's address in the config, which would explain why it seems to be down. */
  protected addressMistake: string | null = null;

  /** See `Backend.absence`. */
  protected absence: string | undefined;

  get state(): VmView["state"] {
    return this.current;
  }

  get isStarting(): boolean {
    return this.current === "unresponsive" && this.lastFailure?.code === "vm_not_ready";
  }

  /** Every attempt to ask it since the daemon started has failed. Being down counts as an answer. */
  protected get hasNeverAnswered(): boolean {
    return !this.answered && this.current === "unresponsive";
  }

  protected markAnswered(state: "running" | "down"): void {
    this.current = state;
    this.answered = true;
  }

  protected markUnresponsive(failure: Failure): void {
    this.current = "unresponsive";
    this.lastFailure = failure;
  }

  /** A phrase about its state. */
  get reason(): string {
    if (this.isStarting) return `${this.name} is starting: ${this.lastFailure?.message}`;
    if (this.current === "unresponsive") return `${this.name} does not answer: ${this.lastFailure?.message}`;
    if (this.current === "down" && this.absence) return `${this.name} is out of reach: ${this.absence}`;
    if (this.current === "down" && this.addressMistake) return `${this.name} is not running: ${this.addressMistake}`;
    const phrases = { unknown: "has not answered yet", running: "is running", down: "is not running" };
    return `${this.name} ${phrases[this.current]}`;
  }

  /** Why nothing can be asked of the VM now, or null. */
  obstacle(): Failure | null {
    if (this.current === "running") return null;
    return new Failure(this.current === "down" ? "vm_down" : "vm_unresponsive", this.reason);
  }
}
