import { type FSWatcher, watch } from "node:fs";
import { join } from "node:path";
import { SerialQueue } from "../../common/serial-queue.ts";
import { Timer } from "../../common/timer.ts";
import { waitUntil } from "../../common/wait.ts";
import { isExported } from "../../devices/usb/usbip-stub.ts";
import type { Reply } from "../../guest/protocol.ts";
import type { UsbDevice } from "../../model/device.ts";

/** The status changes only after the last step of the reset. */
const AFTER_RESET_MS = 3000;
const POLL_MS = 2000;

/**
 * Calls `lost` once when the guest has lost an exported device. usbip-host does not announce the end of a connection,
 * but it resets the device, and since Linux 6.5 the port announces each change of its state. Earlier kernels are polled.
 */
export class ExportWatch {
  /** The device is still connected, but the guest says that it does not have it. */
  isMissingInGuest = false;
  private portWatch: FSWatcher | undefined;
  private poll: NodeJS.Timeout | undefined;
  private readonly retry = new Timer({ firstMs: 250, longestMs: 5000 });
  private readonly questions = new SerialQueue(() => this.ask());

  constructor(
    private readonly device: UsbDevice,
    private readonly findInGuest: () => Promise<Reply<"find">>,
    private readonly lost: () => void,
  ) {
    const checks = new SerialQueue(async () => void (await waitUntil(() => this.isOver(), AFTER_RESET_MS)));
    const check = (): Promise<void> => checks.runCoalesced();
    const poll = (): void => {
      this.poll ??= setInterval(() => this.isOver(), POLL_MS);
    };
    try {
      this.portWatch = watch(join(device.sysPath, "port/state"), check).on("error", poll);
    } catch {
      poll();
    }
    // A reset may have been under way already.
    setImmediate(check);
  }

  /** A reboot within one hypervisor process closes no connection. Nobody waits for this, as the guest may stall. */
  askGuest(): void {
    this.retry.clear();
    void this.questions.runCoalesced();
  }

  close(): void {
    this.portWatch?.close();
    clearInterval(this.poll);
    this.retry.close();
  }

  /** Keeps asking until the agent answers, because the guest may still have the device while its agent is down. */
  private async ask(): Promise<void> {
    if (this.retry.closed) return;
    const answer = await this.findInGuest().catch(() => "pending");
    if (answer === "pending") return this.retry.retry(() => this.askGuest());
    this.retry.reset();
    this.isMissingInGuest = answer === "absent";
    this.isOver();
  }

  private isOver(): boolean {
    if (this.retry.closed) return true;
    if (isExported(this.device) && !this.isMissingInGuest) return false;
    this.close();
    this.lost();
    return true;
  }
}
