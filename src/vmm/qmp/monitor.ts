import { readFileSync } from "node:fs";
import { asFailure, errnoOf, Failure, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { SerialQueue } from "../../common/serial-queue.ts";
import { peerCredentials } from "../../linux/peer.ts";
import { type ExitWatch, watchExit } from "../../linux/process-exit.ts";
import { runOfListener, type VmRun } from "../run.ts";
import { type SocketWatch, watchSocket } from "../shared/socket-watch.ts";
import { Qmp, type QmpTimeouts } from "./qmp.ts";

/** How long an idle connection stays open: enough for a burst of devices, too short to hold up another client. */
const LINGER_MS = 50;

/** One run of QEMU. A new object stands for each, so what is known about a run can be kept under it. */
export interface QemuProcess {
  /** Of the process that listens on the socket; 0 when it cannot be seen from here. */
  pid: number;
}

/** A VM's QMP socket: connects for as long as there is work, and tells when the VM may have started or died. */
export class Monitor {
  /** The run that answered last. */
  run: VmRun | undefined;
  private readonly socketWatch: SocketWatch;
  private exitWatch: ExitWatch | undefined;
  private process: QemuProcess | null = null;
  private qmp: Qmp | null = null;
  private socketChanged = false;
  private exited = false;
  private linger: NodeJS.Timeout | undefined;
  private readonly queue = new SerialQueue();
  private closed = false;

  constructor(
    private readonly path: string,
    private readonly timeouts: QmpTimeouts,
    private readonly log: Log,
    private readonly changed: () => void,
  ) {
    const onSocketChange = (): void => {
      this.socketChanged = true;
      changed();
    };
    this.socketWatch = watchSocket(path, onSocketChange, log);
  }

  /** Runs `work` once earlier work is done. Rejects only with a `Failure`. */
  use<T>(work: (qmp: Qmp, process: QemuProcess) => Promise<T>): Promise<T> {
    return this.queue.run(async () => {
      clearTimeout(this.linger);
      try {
        const qmp = await this.connection();
        const process = this.process as QemuProcess;
        await qmp.greeted;
        return await work(qmp, process);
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
    this.socketWatch.close();
    this.exitWatch?.close();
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
    const outdated = this.socketChanged || this.exited;
    if (this.qmp && !this.qmp.failure && !this.qmp.stalled && !outdated) return this.qmp;
    const qmp = await Qmp.connect(this.path, this.timeouts).catch((error: unknown) => {
      throw this.explain(error);
    });
    this.socketWatch.accepted();
    this.disconnect();
    this.qmp = qmp;
    if (this.closed) {
      qmp.close();
      return qmp;
    }
    qmp.onRecovered = () => {
      this.disconnect();
      this.changed();
    };
    const { pid } = peerCredentials(qmp.socket);
    if (this.socketChanged || this.process?.pid !== pid) this.watchProcess(pid);
    this.socketChanged = false;
    return qmp;
  }

  private watchProcess(pid: number): void {
    this.exitWatch?.close();
    this.process = { pid };
    this.run = runOfListener(pid, this.path);
    this.exited = false;
    try {
      // Only a hint: a launcher may have listened, handed the socket on and ended.
      this.exitWatch = watchExit(pid, () => {
        this.exited = true;
        this.changed();
      });
    } catch (error) {
      this.log.debug(
        `Cannot watch the process behind ${this.path}, so only the socket is watched: ${messageOf(error)}`,
      );
    }
  }

  private explain(error: unknown): Failure {
    const errno = errnoOf(error);
    if (errno === "EAGAIN") {
      return new Failure("vm_unresponsive", `QEMU accepts no connection on ${this.path}; it is frozen or busy`);
    }
    if (errno !== "ENOENT" && errno !== "ENOTDIR" && errno !== "ECONNREFUSED") {
      const fix = errno === "EACCES" ? "; let vhotplug's user write to the socket" : "";
      return new Failure("vm_refused", `cannot connect to ${this.path}: ${errno ?? messageOf(error)}${fix}`);
    }
    if (errno === "ECONNREFUSED") this.socketWatch.refused();
    else if (this.process && !this.exited && stillListens(this.path)) {
      return new Failure("vm_unresponsive", `QEMU still runs, but its socket ${this.path} was deleted; restart the VM`);
    }
    return new Failure("vm_down", `nothing listens on ${this.path}`);
  }
}

/** The kernel lists a listening socket under the name it was bound to, even when that file is gone. */
function stillListens(path: string): boolean {
  try {
    const sockets = readFileSync("/proc/net/unix", "utf8").split("\n");
    return sockets.some((line) => line.endsWith(` ${path}`) && line.includes(" 00010000 "));
  } catch {
    return false;
  }
}
