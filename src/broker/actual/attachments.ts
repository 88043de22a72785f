import { MultiMap } from "../../common/multi-map.ts";
import type { Attachment } from "../../vmm/backend.ts";

/** What one VM holds, indexed by device. */
export class Attachments {
  private readonly entries = new Set<Attachment>();
  private readonly byDeviceId = new MultiMap<string | null, Attachment>();

  constructor(attachments: readonly Attachment[] = []) {
    for (const attachment of attachments) this.add(attachment);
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
