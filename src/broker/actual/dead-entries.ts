import { asFailure, type Failure } from "../../common/failure.ts";
import type { Attachment } from "../../vmm/backend.ts";
import type { Attachments } from "./attachments.ts";
import type { KernelCheckEnvironment, LostEntry } from "./kernel-check.ts";

/** The entries that one VM still lists although their device was unplugged, or the VM has lost it. */
export class DeadEntries {
  /** By handle: the warning about each entry that is still there. */
  private warned = new Map<string, string>();

  constructor(
    private readonly vm: { readonly name: string },
    private readonly attachments: Attachments,
    private readonly environment: Pick<KernelCheckEnvironment, "deviceOf" | "log">,
    private readonly detach: (entry: Attachment) => Promise<void>,
  ) {}

  all(): Attachment[] {
    return this.attachments.all().filter(({ deviceId }) => deviceId === null || !this.environment.deviceOf(deviceId));
  }

  warnings(): string[] {
    return this.all().flatMap(({ handle }) => this.warned.get(handle) ?? []);
  }

  vmStopped(): void {
    this.warned.clear();
  }

  /** For entries that the hypervisor cannot be asked to remove, since it does not answer. */
  forget(lost: readonly LostEntry[]): void {
    for (const entry of lost) {
      this.logLoss(entry);
      this.attachments.delete(entry.attachment);
    }
  }

  /** Removes ours and forgets other people's. Resolves to the failure that stopped it, if the VM does not answer. */
  async remove(lost: readonly LostEntry[]): Promise<Failure | null> {
    const { attachments } = this;
    const lostIds = new Map<string, string>();
    for (const entry of lost) {
      this.logLoss(entry);
      attachments.markDead(entry.attachment);
      // Until the entry is gone, the hypervisor could take the device up again.
      attachments.setUncertain(entry.device.id, true);
      lostIds.set(entry.attachment.handle, entry.device.id);
    }
    const entries = this.all();
    this.warned = new Map([...this.warned].filter(([handle]) => entries.some((entry) => entry.handle === handle)));
    return this.removeEach(entries, lostIds);
  }

  /** Like `remove`, for the entries of one unplugged device alone. */
  removeUnplugged(deviceId: string): Promise<Failure | null> {
    return this.removeEach(this.environment.deviceOf(deviceId) ? [] : this.attachments.allOf(deviceId), new Map());
  }

  /** `lostIds` has, by handle, the device of each entry that the VM has lost. */
  private async removeEach(entries: Attachment[], lostIds: ReadonlyMap<string, string>): Promise<Failure | null> {
    const { attachments, vm, detach } = this;
    for (const entry of entries) {
      const dead = attachments.markDead(entry);
      const danger = dead.leadsTo && `The dead entry ${dead.handle} may give ${vm.name} access to ${dead.leadsTo}`;
      if (danger) this.warnOnce(dead, danger);
      try {
        if (dead.ours) await detach(dead);
        attachments.delete(dead);
        const lostId = lostIds.get(dead.handle);
        if (lostId !== undefined) attachments.setUncertain(lostId, false);
      } catch (error) {
        const failure = asFailure(error);
        const message = `Cannot remove the dead entry ${dead.handle} from ${vm.name}: ${failure.message}`;
        if (failure.code === "vm_down" || !this.warnOnce(dead, message)) this.environment.log.debug(message);
        if (failure.code === "vm_unresponsive") return failure;
      }
    }
    return null;
  }

  private logLoss({ device, attachment, evidence }: LostEntry): void {
    this.environment.log[attachment.ours ? "info" : "debug"](`${this.vm.name} has lost ${device.label}: ${evidence}`);
  }

  /** False if there has been a warning about this entry already. */
  private warnOnce({ handle }: Attachment, message: string): boolean {
    if (this.warned.has(handle)) return false;
    this.warned.set(handle, message);
    this.environment.log.warn(message);
    return true;
  }
}
