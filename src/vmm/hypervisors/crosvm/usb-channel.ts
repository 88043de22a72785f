import { Failure } from "../../../common/failure.ts";
import type { Listing, UsbCommand, UsbReply, UsbResult } from "./commands.ts";
import type { RunningVm } from "./running-vm.ts";

const LIST: UsbCommand = { action: "list" };
/** Each lasts 2 s. */
const MAX_TIMEOUTS_FOR_A_CHANGE = 4;
/** More replies than this do not fit in the queue between crosvm's processes. */
const MAX_LAG = 512;

/**
 * Pairs USB commands with their replies.
 *
 * crosvm's main process waits 2 s for its USB controller, and then answers EIO. The late reply stays queued, so from
 * then on every command gets the reply to an earlier one, until the VM stops. Listing changes nothing, so it is
 * repeated until the wanted reply has come out of the queue.
 */
export class UsbChannel {
  constructor(private readonly vm: RunningVm) {}

  async list(): Promise<Listing> {
    for (let earlier = 0; earlier <= MAX_LAG; earlier++) {
      const reply = await this.send(LIST);
      if (reply.kind === "timeout") break;
      // The result of an attach or a detach shows a lag that another program caused.
      if (reply.kind !== "listing") this.noteLag(Math.max(this.lag, earlier + 1));
      else if (earlier >= this.lag) return reply.listing;
    }
    throw this.silence();
  }

  /** Must follow a `list`, which leaves only listings in the queue. */
  async change(command: UsbCommand): Promise<UsbResult> {
    let timeouts = 0;
    for (let earlier = 0; earlier <= MAX_LAG && timeouts < MAX_TIMEOUTS_FOR_A_CHANGE; earlier++) {
      const reply = await this.send(earlier === 0 ? command : LIST);
      if (reply.kind === "timeout") timeouts++;
      if (reply.kind === "timeout" || reply.kind === "listing") continue;
      this.noteLag(earlier);
      return reply;
    }
    throw this.silence();
  }

  private get lag(): number {
    return this.vm.notes.current.usbLag ?? 0;
  }

  private noteLag(lag: number): void {
    if (lag === this.lag) return;
    this.vm.notes.update((notes) => {
      notes.usbLag = Math.min(lag, MAX_LAG);
    });
  }

  private async send(command: UsbCommand): Promise<Exclude<UsbReply, { kind: "no_controller" }>> {
    const { name, commandLine } = this.vm;
    // With --no-usb, crosvm answers as if its controller had hung.
    const reply = commandLine.has("--no-usb") ? null : await this.vm.usb(command);
    if (reply === null || reply.kind === "no_controller") {
      throw new Failure("unsupported", `${name} has no USB controller; start crosvm without --no-usb`);
    }
    if (reply.kind === "timeout") this.noteLag(this.lag + 1);
    return reply;
  }

  private silence(): Failure {
    const { name } = this.vm;
    return new Failure("vm_unresponsive", `its USB controller is stuck; if this lasts, restart ${name}`);
  }
}
