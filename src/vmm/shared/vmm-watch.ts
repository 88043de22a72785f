import { statSync } from "node:fs";
import { errnoOf, Failure, messageOf, orNull } from "../../common/failure.ts";
import { Timer } from "../../common/timer.ts";
import type { Watch } from "../../linux/poll.ts";
import { startTimeOf, watchExit } from "../../linux/process-exit.ts";
import { readAttribute } from "../../linux/sysfs.ts";
import type { BackendContext, VmRun } from "../backend.ts";
import { watchSocket } from "./socket-watch.ts";

/** How often a VM is asked for a change that leaves no sign on the host, as when its guest ejects a disk. */
export const SILENT_CHANGE_MS = 30_000;
/** How long after making its socket a hypervisor may take to listen on it. */
const LISTEN_WITHIN_MS = 30_000;
const SOONEST_RECHECK_MS = 10;
const SLOWEST_RECHECK_MS = 2_000;

/** Notices the start and the end of a hypervisor that listens on a socket, with no connection kept open. */
export class VmmWatch {
  readonly socket: string;
  /** The run that answered last. A new object stands for each, so what is known about a run can be kept under it. */
  run: VmRun | undefined;
  private readonly socketWatch: Watch;
  private readonly recheck = new Timer();
  private exitWatch: Watch | undefined;
  private socketChanged = false;
  private exited = false;

  constructor(private readonly context: BackendContext) {
    const { vm, log } = context;
    if (vm.socket === undefined) throw new Failure("config_error", `${vm.name} needs a socket`);
    this.socket = vm.socket;
    const onChange = (): void => {
      this.socketChanged = true;
      context.changed();
    };
    this.socketWatch = watchSocket(vm.socket, onChange, log);
  }

  /** A connection that was made earlier may lead to another run than a new one would. */
  get isOutdated(): boolean {
    return this.socketChanged || this.exited;
  }

  /** A killed process leaves its socket behind, so its end must be seen in another way. */
  connectedTo(pid: number): void {
    this.recheck.clear();
    if (this.recheck.closed || (this.run && (this.run.pid ?? 0) === pid && !this.socketChanged)) return;
    this.run = runOfListener(pid, this.socket);
    this.socketChanged = false;
    this.exited = false;
    this.exitWatch?.close();
    try {
      // Only a hint: a launcher may have listened, handed the socket on and ended.
      this.exitWatch = watchExit(pid, () => {
        this.exited = true;
        this.context.changed();
      });
    } catch (error) {
      this.context.log.debug(`A crash of ${this.context.vm.name} may go unnoticed: ${messageOf(error)}`);
    }
  }

  /** What a failed connection says about the VM. */
  connectFailure(error: unknown): Failure {
    const { socket } = this;
    const { name, type } = this.context.vm;
    switch (errnoOf(error)) {
      case "ECONNREFUSED":
        this.recheckIfNew();
        return new Failure("vm_down", `${name} is not running`);
      case "ENOENT":
      case "ENOTDIR":
        return this.run && !this.exited && stillListens(socket)
          ? new Failure("vm_unresponsive", `${name} still runs, but its socket ${socket} was deleted; restart the VM`)
          : new Failure("vm_down", `${name} is not running`);
      case "EAGAIN":
        return new Failure(
          "vm_unresponsive",
          `${name} accepts no connection on ${socket}, so it is frozen or busy; wait, or restart the VM`,
        );
      case "EPROTOTYPE":
        return new Failure("vm_refused", `${socket} is not a ${type} socket; check ${name}'s type`);
      case "EACCES":
        return new Failure("vm_refused", `no permission to use ${socket}; let vhotplug's user write to the socket`);
      default:
        return new Failure("vm_unresponsive", `${name} does not answer on ${socket}: ${messageOf(error)}`);
    }
  }

  close(): void {
    this.recheck.close();
    this.socketWatch.close();
    this.exitWatch?.close();
  }

  /** Nothing announces that a socket begins to listen. An old one that refuses was left behind by a dead process. */
  private recheckIfNew(): void {
    const age = Math.abs(Date.now() - (orNull(() => statSync(this.socket).ctimeMs) ?? 0));
    if (age > LISTEN_WITHIN_MS) this.recheck.clear();
    else this.recheck.set(Math.min(SOONEST_RECHECK_MS + age / 2, SLOWEST_RECHECK_MS), this.context.changed);
  }
}

/** `pid` is 0 when the process cannot be seen from here. */
export function runOfListener(pid: number, socket: string): VmRun {
  const startTime = startTimeOf(pid);
  const madeAt = (): number => statSync(socket, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  // init listens for a VM that it starts on demand, and outlives it.
  const id = startTime !== undefined && pid !== 1 ? `${pid}-${startTime}` : `socket-${madeAt()}`;
  // Another process may be the VM's too: the listener can be its launcher, its parent or a proxy.
  return { id, pid: pid || undefined, owns: (other) => (other === pid ? true : null) };
}

/** The kernel lists a listening socket under the name it was bound to, even when that file is gone. */
function stillListens(path: string): boolean {
  const sockets = readAttribute("/proc/net", "unix")?.split("\n") ?? [];
  return sockets.some((line) => line.endsWith(` ${path}`) && line.includes(" 00010000 "));
}
