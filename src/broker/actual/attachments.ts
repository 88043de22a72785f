import { MultiMap } from "../../common/multi-map.ts";
import type { Attachment } from "../../vmm/backend.ts";

/** What one VM holds, indexed by device, and what it may hold. */
export class Attachments {
  private readonly entries = new Set<Attachment>();
  private readonly byDeviceId = new MultiMap<string | null, Attachment>();
  /** The ids of devices that it may hold although it has not said so. */
  private readonly uncertain = new Set<string>();

  /** Replaces all entries with the hypervisor's list. After that, no device is uncertain. */
  replace(attachments: readonly Attachment[]): void {
    for (const attachment of this.entries) this.delete(attachment);
    for (const attachment of attachments) this.add(attachment);
    this.uncertain.clear();
  }

  get mayIncludeOurs(): boolean {
    return this.uncertain.size > 0 || this.all().some(({ ours }) => ours);
  }

  isUncertain(deviceId: string): boolean {
    return this.uncertain.has(deviceId);
  }

  setUncertain(deviceId: string, isUncertain: boolean): void {
    this.uncertain[isUncertain ? "add" : "delete"](deviceId);
  }

  get size(): number {
    return this.entries.size;
  }

  all(): Attachment[] {
    return [...this.entries];
  }

  of(deviceId: string): Attachment | undefined {
    return this.byDeviceId.get(deviceId)[0];
  }

  /** A hypervisor may list one device more than once. */
  allOf(deviceId: string): Attachment[] {
    return this.byDeviceId.get(deviceId);
  }

  add(attachment: Attachment): void {
    this.entries.add(attachment);
    this.byDeviceId.add(attachment.deviceId, attachment);
  }

  delete(attachment: Attachment): void {
    this.entries.delete(attachment);
    this.byDeviceId.delete(attachment.deviceId, attachment);
  }

  /** Notes that the entry's device was unplugged, and returns the entry that replaces it. */
  markDead(attachment: Attachment): Attachment {
    const dead = { ...attachment, deviceId: null };
    this.delete(attachment);
    this.add(dead);
    return dead;
  }
}
