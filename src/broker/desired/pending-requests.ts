import type { UserDecision } from "../../model/verdict.ts";
import type { DeviceRecord } from "./device-table.ts";

interface PendingRequest {
  /** Where the request wants the device; null for out of its VM. */
  vm: string | null;
  /** How many attach requests are waiting for the device to get there. */
  attempts: number;
  /** For a device that no rule sends there. */
  loan?: UserDecision;
}

/** A request's hold on a group of devices. */
export interface Claim {
  /** False once a later request wants something else. */
  isCurrent(): boolean;
  /** Makes the claim's VM the goal of the devices while `work` runs. Nothing is saved, so a failure leaves no trace. */
  attempt(work: () => Promise<void>, loan?: UserDecision): Promise<void>;
}

/** The latest request about each device. */
export class PendingRequests {
  private readonly latest = new WeakMap<DeviceRecord, PendingRequest>();

  /** Supersedes the requests under way that want the devices somewhere else. */
  claim(group: readonly DeviceRecord[], vm: string | null): Claim {
    const claimed = group.map((record) => {
      const earlier = this.latest.get(record);
      const request = vm !== null && earlier?.vm === vm ? earlier : { vm, attempts: 0 };
      this.latest.set(record, request);
      return { record, request };
    });
    return {
      isCurrent: () => claimed.every(({ record, request }) => this.latest.get(record) === request),
      attempt: async (work, loan) => {
        for (const { request } of claimed) {
          request.loan = loan ?? (request.attempts > 0 ? request.loan : undefined);
          request.attempts++;
        }
        try {
          await work();
        } finally {
          for (const { request } of claimed) request.attempts--;
        }
      },
    };
  }

  /** The result tells whether a request to take the device out has come since this call. */
  watchForRemoval(record: DeviceRecord): () => boolean {
    const earlier = this.latest.get(record);
    return () => this.latest.get(record) !== earlier && this.latest.get(record)?.vm === null;
  }

  /** The VM that an attach request is trying to put the device in. */
  attemptedVm(record: DeviceRecord): string | null {
    const request = this.latest.get(record);
    return request && request.attempts > 0 ? request.vm : null;
  }

  attemptedLoan(record: DeviceRecord): UserDecision | undefined {
    return this.attemptedVm(record) === null ? undefined : this.latest.get(record)?.loan;
  }
}
