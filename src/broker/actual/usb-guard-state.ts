import type { UsbGuard } from "../../devices/host.ts";
import type { UsbDevice } from "../../model/device.ts";

/** Whether the kernel blocks new USB devices, and the changes of authorization that are under way. */
export class UsbGuardState {
  private isWanted = false;
  private watch?: { close(): void };
  private readonly changes = new Set<Promise<void>>();

  /** `changed` is called when `read` gives a new answer, or another program may have let a device in. */
  constructor(
    private readonly guard: UsbGuard,
    private readonly changed: () => void,
  ) {}

  /** Asks the kernel. `problem` says why it does not do what the config asks for. */
  read(): { enabled: boolean; problem: string | null } {
    const problem = this.guard.check();
    return { enabled: this.isWanted && problem === null, problem };
  }

  /** Sets the kernel's defaults. A failure is logged, and `read` reports it. */
  async apply(enable: boolean): Promise<void> {
    this.isWanted = enable;
    this.watch ??= this.guard.watch(this.changed);
    if (enable) return this.guard.enable();
    // A device that is just being blocked would stay blocked after the others were let in.
    await Promise.allSettled(this.changes);
    await this.guard.restore();
  }

  async setAuthorized(device: UsbDevice, authorized: boolean): Promise<void> {
    const change = this.guard.setAuthorized(device, authorized);
    this.changes.add(change);
    await change.finally(() => this.changes.delete(change));
  }

  close(): void {
    this.watch?.close();
  }
}
