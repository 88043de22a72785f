import { asFailure, type Failure } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import type { Attachment } from "../../vmm/backend.ts";
import type { Attachments } from "./attachments.ts";
import type { LostEntry } from "./kernel-check.ts";

export interface DeadEntriesOptions {
  attachments: Attachments;
  vmName(): string;
  isPresent(deviceId: string): boolean;
  /** Has the hypervisor remove the entry. */
  detach(entry: Attachment): Promise<void>;
  log: Log;
}

/** The entries that one VM still lists although their device was unplugged, or the VM has lost it. */
export class DeadEntries {
  /** By handle: the warning about each entry that is still there. */
  private warned = new Map<string, string>();

  constructor(private readonly options: DeadEntriesOptions) {}

  all(): Attachment[] {
    const { attachments, isPresent } = this.options;
    return attachments.all().filter(({ deviceId }) => deviceId === null || !isPresent(deviceId));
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
      this.options.attachments.delete(entry.attachment);
    }
  }

  /** Removes ours and forgets other people's. Resolves to the failure that stopped it, if the VM does not answer. */
  async remove(lost: readonly LostEntry[]): Promise<Failure | null> {
    const { attachments } = this.options;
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
    const { attachments, isPresent } = this.options;
    return this.removeEach(isPresent(deviceId) ? [] : attachments.allOf(deviceId), new Map());
  }

  /** `lostIds` has, by handle, the device of each entry that the VM has lost. */
  private async removeEach(entries: Attachment[], lostIds: ReadonlyMap<string, string>): Promise<Failure | null> {
    const { attachments, vmName, detach, log } = this.options;
    for (const entry of entries) {
      const dead = attachments.markDead(entry);
      const danger = dead.leadsTo && `The dead entry ${dead.handle} may give ${vmName()} access to ${dead.leadsTo}`;
      if (danger) this.warnOnce(dead, danger);
      try {
        if (dead.ours) await detach(dead);
        attachments.delete(dead);
        const lostId = lostIds.get(dead.handle);
        if (lostId !== undefined) attachments.setUncertain(lostId, false);
      } catch (error) {
        const failure = asFailure(error);
        const message = `Cannot remove the dead entry ${dead.handle} from ${vmName()}: ${failure.message}`;
        if (failure.code === "vm_down" || !this.warnOnce(dead, message)) log.debug(message);
        if (failure.code === "vm_unresponsive") return failure;
      }
    }
    return null;
  }

  private logLoss({ device, attachment, evidence }: LostEntry): void {
    const { log, vmName } = this.options;
    log[attachment.ours ? "info" : "debug"](`${vmName()} has lost ${device.label}: ${evidence}`);
  }

  /** False if there has been a warning about this entry already. */
  private warnOnce({ handle }: Attachment, message: string): boolean {
    if (this.warned.has(handle)) return false;
    this.warned.set(handle, message);
    this.options.log.warn(message);
    return true;
  }
}
