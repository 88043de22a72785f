import { messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import type { UsbGuard } from "../../devices/host.ts";
import type { UsbDevice } from "../../model/device.ts";

/** Whether the kernel blocks new USB devices, and the changes of authorization that are under way. */
export class UsbGuardState {
  private inForce = false;
  private readonly changes = new Set<Promise<void>>();

  constructor(
    private readonly guard: UsbGuard,
    private readonly log: Log,
  ) {}

  get isInForce(): boolean {
    return this.inForce;
  }

  /** Sets the kernel's defaults. A failure is logged. */
  async apply(enable: boolean): Promise<void> {
    this.inForce = false;
    try {
      if (enable) this.guard.enable();
      else await this.restore();
      this.inForce = enable;
    } catch (error) {
      this.log.error(`Cannot set the defaults for USB authorization: ${messageOf(error)}`);
    }
  }

  async setAuthorized(device: UsbDevice, authorized: boolean): Promise<void> {
    const change = this.guard.setAuthorized(device, authorized);
    this.changes.add(change);
    await change.finally(() => this.changes.delete(change));
  }

  private async restore(): Promise<void> {
    // A device that is just being blocked would stay blocked after the others were let in.
    await Promise.allSettled(this.changes);
    await this.guard.restore();
  }
}
