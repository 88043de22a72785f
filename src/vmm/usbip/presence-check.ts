import { Timer } from "../../common/timer.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { AgentClient } from "./agent-client.ts";

/**
 * Asks the guest whether it still has its devices, since a reboot within one hypervisor process closes no connection.
 * It runs in the background, so that a guest that stalls delays nothing.
 */
export class PresenceCheck {
  /** By device id. Each export gets a new object, so that an answer about an earlier export can be told apart. */
  private readonly unanswered = new Map<string, { device: UsbDevice }>();
  /** A round of questions is under way, or is due. */
  private busy = false;
  private readonly timer = new Timer({ firstMs: 250, longestMs: 5000 });

  constructor(
    private readonly agent: AgentClient,
    private readonly missing: (device: UsbDevice) => void,
  ) {}

  /** Keeps asking until the agent answers, because the guest may still have the device while its agent is down. */
  add(device: UsbDevice): void {
    this.unanswered.set(device.id, { device });
    if (!this.busy) void this.run();
  }

  drop(deviceId: string): void {
    this.unanswered.delete(deviceId);
  }

  close(): void {
    this.unanswered.clear();
    this.timer.close();
  }

  private async run(): Promise<void> {
    this.busy = true;
    for (const [id, entry] of this.unanswered) {
      const answer = await this.agent.find(entry.device).catch(() => null);
      if (answer === null) break;
      if (answer === "pending" || this.unanswered.get(id) !== entry) continue;
      this.unanswered.delete(id);
      if (answer === "absent") this.missing(entry.device);
    }
    this.busy = this.unanswered.size > 0;
    if (this.busy) this.timer.retry(() => this.run());
    else this.timer.reset();
  }
}
