import { Backoff } from "../../common/backoff.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { AgentClient } from "./agent-client.ts";

/**
 * Asks the guest whether it still has its devices, since a reboot within one hypervisor process closes no connection.
 * It runs in the background, so that a guest that stalls delays nothing.
 */
export class PresenceCheck {
  /** By device id. Each export gets a new object, so that an answer about an earlier export can be told apart. */
  private readonly unanswered = new Map<string, { device: UsbDevice }>();
  private running = false;
  private timer: NodeJS.Timeout | undefined;
  private readonly backoff = new Backoff({ firstMs: 250, longestMs: 5000 });

  constructor(
    private readonly agent: AgentClient,
    private readonly missing: (device: UsbDevice) => void,
  ) {}

  /** Keeps asking until the agent answers, because the guest may still have the device while its agent is down. */
  add(device: UsbDevice): void {
    this.unanswered.set(device.id, { device });
    if (!this.running && !this.timer) void this.run();
  }

  drop(deviceId: string): void {
    this.unanswered.delete(deviceId);
  }

  close(): void {
    this.unanswered.clear();
    clearTimeout(this.timer);
  }

  private async run(): Promise<void> {
    this.running = true;
    this.timer = undefined;
    for (const [id, entry] of this.unanswered) {
      const answer = await this.agent.find(entry.device).catch(() => null);
      if (answer === null) break;
      if (answer === "pending" || this.unanswered.get(id) !== entry) continue;
      this.unanswered.delete(id);
      if (answer === "absent") this.missing(entry.device);
    }
    this.running = false;
    if (this.unanswered.size > 0) this.timer = setTimeout(() => void this.run(), this.backoff.nextMs());
    else this.backoff.reset();
  }
}
