import type { UsbDevice } from "../../model/device.ts";
import type { AgentClient } from "./agent-client.ts";

const FIRST_RETRY_MS = 250;
const SLOWEST_RETRY_MS = 5000;

/**
 * Asks the guest whether it still has its devices, since a reboot within one hypervisor process closes no connection.
 * It runs in the background, so that a guest that stalls delays nothing.
 */
export class Audit {
  /** By id. The object stands for one export, so an answer about an earlier one is never taken for a later one. */
  private readonly open = new Map<string, { device: UsbDevice }>();
  private running = false;
  private timer: NodeJS.Timeout | undefined;
  private pauseMs = FIRST_RETRY_MS;

  constructor(
    private readonly agent: AgentClient,
    private readonly missing: (device: UsbDevice) => void,
  ) {}

  /** Keeps asking until the agent says, as one that is down may have left its devices in place. */
  question(device: UsbDevice): void {
    this.open.set(device.id, { device });
    if (!this.running && !this.timer) void this.run();
  }

  drop(deviceId: string): void {
    this.open.delete(deviceId);
  }

  close(): void {
    this.open.clear();
    clearTimeout(this.timer);
  }

  private async run(): Promise<void> {
    this.running = true;
    this.timer = undefined;
    for (const [id, entry] of this.open) {
      const answer = await this.agent.find(entry.device).catch(() => null);
      if (answer === null) break;
      if (answer === "pending" || this.open.get(id) !== entry) continue;
      this.open.delete(id);
      if (answer === "absent") this.missing(entry.device);
    }
    this.running = false;
    if (this.open.size > 0) this.timer = setTimeout(() => void this.run(), this.pauseMs);
    this.pauseMs = this.timer ? Math.min(this.pauseMs * 2, SLOWEST_RETRY_MS) : FIRST_RETRY_MS;
  }
}
