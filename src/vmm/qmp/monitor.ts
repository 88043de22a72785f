import { asFailure } from "../../common/failure.ts";
import { SerialQueue } from "../../common/serial-queue.ts";
import { Timer } from "../../common/timer.ts";
import { peerCredentials } from "../../linux/sockets/peer.ts";
import type { BackendContext, VmRun } from "../backend.ts";
import { VmmWatch } from "../shared/vmm-watch.ts";
import { Qmp, type QmpTimeouts } from "./qmp.ts";

/** How long an idle connection stays open: enough for a burst of devices, too short to hold up another client. */
const LINGER_MS = 50;

/** A VM's QMP socket: connects for as long as there is work, and tells when the VM may have started or died. */
export class Monitor {
  readonly watch: VmmWatch;
  private qmp: Qmp | null = null;
  private readonly linger = new Timer();
  private readonly queue = new SerialQueue();

  constructor(
    private readonly context: BackendContext,
    private readonly timeouts: QmpTimeouts,
  ) {
    this.watch = new VmmWatch(context);
  }

  /** Runs `work` once earlier work is done. Rejects only with a `Failure`. */
  use<T>(work: (qmp: Qmp, run: VmRun) => Promise<T>): Promise<T> {
    return this.queue.run(async () => {
      this.linger.clear();
      try {
        const qmp = await this.connection();
        const run = this.watch.run as VmRun;
        await qmp.greeted;
        return await work(qmp, run);
      } catch (error) {
        // A VM that died in the middle is down rather than unresponsive, which only a new connection shows.
        if (!this.linger.closed && error === this.qmp?.failure) await this.connection();
        throw asFailure(error, "vm_refused");
      } finally {
        if (this.isHealthy && this.timeouts.isShared) this.disconnect();
        if (this.isHealthy) this.linger.set(LINGER_MS, () => this.disconnect());
      }
    });
  }

  close(): void {
    this.linger.close();
    this.watch.close();
    this.qmp?.close();
  }

  /** A stalled connection stays open, since a late answer is the only sign that QEMU runs again. */
  private get isHealthy(): boolean {
    return this.qmp !== null && !this.qmp.failure && !this.qmp.stalled;
  }

  private disconnect(): void {
    this.qmp?.close();
    this.qmp = null;
  }

  private async connection(): Promise<Qmp> {
    const { watch } = this;
    if (this.qmp && this.isHealthy && !watch.isOutdated) return this.qmp;
    const qmp = await Qmp.connect(watch.socket, this.timeouts).catch((error: unknown) => {
      throw watch.connectFailure(error);
    });
    this.disconnect();
    this.qmp = qmp;
    qmp.onRecovered = () => {
      this.disconnect();
      this.context.changed();
    };
    if (this.linger.closed) qmp.close();
    else watch.connectedTo(peerCredentials(qmp.socket).pid);
    return qmp;
  }
}
