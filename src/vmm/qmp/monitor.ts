import { asFailure } from "../../common/failure.ts";
import { SerialQueue } from "../../common/serial-queue.ts";
import { peerCredentials } from "../../linux/peer.ts";
import type { BackendContext, VmRun } from "../backend.ts";
import { VmmWatch } from "../shared/vmm-watch.ts";
import { Qmp, type QmpTimeouts } from "./qmp.ts";

/** How long an idle connection stays open: enough for a burst of devices, too short to hold up another client. */
const LINGER_MS = 50;

/** A VM's QMP socket: connects for as long as there is work, and tells when the VM may have started or died. */
export class Monitor {
  readonly watch: VmmWatch;
  private qmp: Qmp | null = null;
  private linger: NodeJS.Timeout | undefined;
  private readonly queue = new SerialQueue();
  private closed = false;

  constructor(
    private readonly context: BackendContext,
    private readonly timeouts: QmpTimeouts,
  ) {
    this.watch = new VmmWatch(context);
  }

  /** Runs `work` once earlier work is done. Rejects only with a `Failure`. */
  use<T>(work: (qmp: Qmp, run: VmRun) => Promise<T>): Promise<T> {
    return this.queue.run(async () => {
      clearTimeout(this.linger);
      try {
        const qmp = await this.connection();
        const run = this.watch.run as VmRun;
        await qmp.greeted;
        return await work(qmp, run);
      } catch (error) {
        // A VM that died in the middle is down rather than unresponsive, which only a new connection shows.
        if (!this.closed && error === this.qmp?.failure) await this.connection();
        throw asFailure(error, "vm_refused");
      } finally {
        this.disconnectSoon();
      }
    });
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.linger);
    this.watch.close();
    this.qmp?.close();
  }

  /** A stalled connection stays open, since a late answer is the only sign that QEMU runs again. */
  private disconnectSoon(): void {
    const { qmp } = this;
    clearTimeout(this.linger);
    if (qmp && !qmp.failure && !qmp.stalled) this.linger = setTimeout(() => this.disconnect(), LINGER_MS);
  }

  private disconnect(): void {
    this.qmp?.close();
    this.qmp = null;
  }

  private async connection(): Promise<Qmp> {
    const { watch } = this;
    if (this.qmp && !this.qmp.failure && !this.qmp.stalled && !watch.isOutdated) return this.qmp;
    const qmp = await Qmp.connect(watch.socket, this.timeouts).catch((error: unknown) => {
      throw watch.connectFailure(error);
    });
    this.disconnect();
    this.qmp = qmp;
    qmp.onRecovered = () => {
      this.disconnect();
      this.context.changed();
    };
    if (this.closed) qmp.close();
    else watch.connectedTo(peerCredentials(qmp.socket).pid);
    return qmp;
  }
}
