import type { UserDecision } from "../../model/verdict.ts";
import type { DeviceRecord } from "./device-table.ts";

/** A request that names a device. Some holds yield to it while it is under way. */
export interface NamingRequest {
  /** `undo`: an attach has failed after putting the device in its VM. It is planned as if it had not got there. */
  name: "attach" | "detach" | "release" | "answer" | "undo";
  /** For an attach: the VM, and the loan if no rule sends the device there. */
  vm?: string;
  loan?: UserDecision;
}

interface Ticket {
  /** False once a later request wants something else. */
  isCurrent(): boolean;
  /** Puts the request in force while `work` runs. Nothing is saved, so a failure leaves no trace. */
  attempt(request: NamingRequest | undefined, work: () => Promise<void>): Promise<void>;
}

/** The latest request about each device. */
export class PendingRequests {
  /** `vm` is where it wants the device: null for out of its VM. Requests for the same VM share an entry. */
  private readonly latest = new WeakMap<DeviceRecord, { vm: string | null; attempts: NamingRequest[] }>();

  constructor(private readonly enqueue: (record: DeviceRecord) => unknown) {}

  /** Supersedes the requests under way that want the devices somewhere else. */
  register(group: readonly DeviceRecord[], vm: string | null): Ticket {
    const entries = group.map((record) => {
      const earlier = this.latest.get(record);
      const entry = vm !== null && earlier?.vm === vm ? earlier : { vm, attempts: [] };
      this.latest.set(record, entry);
      return { record, entry };
    });
    return {
      isCurrent: () => entries.every(({ record, entry }) => this.latest.get(record) === entry),
      attempt: async (request, work) => {
        if (request) for (const { entry } of entries) entry.attempts.push(request);
        try {
          await work();
        } finally {
          for (const { record, entry } of entries) {
            entry.attempts = entry.attempts.filter((other) => other !== request);
            this.enqueue(record);
          }
        }
      },
    };
  }

  /** The result tells whether a request to take the device out has come since this call. */
  watchForRemoval(record: DeviceRecord): () => boolean {
    const earlier = this.latest.get(record);
    return () => this.latest.get(record) !== earlier && this.latest.get(record)?.vm === null;
  }

  of(record: DeviceRecord): NamingRequest | undefined {
    const attempts = this.latest.get(record)?.attempts;
    return attempts?.findLast(({ loan }) => loan) ?? attempts?.at(-1);
  }
}
