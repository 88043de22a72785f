import { statSync } from "node:fs";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { type ExitWatch, watchExit } from "../../linux/process-exit.ts";
import { readAttribute } from "../../linux/sysfs.ts";
import type { BackendContext, VmRun } from "../backend.ts";
import { type SocketWatch, watchSocket } from "./socket-watch.ts";

/** Among the fields of /proc/PID/stat that follow the program's name. */
const START_TIME_FIELD = 19;

/** Notices the start and the end of a hypervisor that listens on a socket, with no connection kept open. */
export class VmmWatch {
  readonly socket: string;
  /** The run that answered last. A new object stands for each, so what is known about a run can be kept under it. */
  run: VmRun | undefined;
  private readonly socketWatch: SocketWatch;
  private exitWatch: ExitWatch | undefined;
  private socketChanged = false;
  private exited = false;
  private closed = false;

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
    this.socketWatch.accepted();
    if (this.closed || (this.run && (this.run.pid ?? 0) === pid && !this.socketChanged)) return;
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
        this.socketWatch.refused();
        return new Failure("vm_down", `${name} is not running`);
      case "ENOENT":
      case "ENOTDIR":
        return this.run && !this.exited && stillListens(socket)
          ? new Failure("vm_unresponsive", `${name} still runs, but its socket ${socket} was deleted; restart the VM`)
          : new Failure("vm_down", `${name} is not running`);
      case "EAGAIN":
        return new Failure("vm_unresponsive", `${name} accepts no connection on ${socket}; it is frozen or busy`);
      case "EPROTOTYPE":
        return new Failure("vm_refused", `${socket} is not a ${type} socket; check ${name}'s type`);
      case "EACCES":
        return new Failure("vm_refused", `no permission to use ${socket}; let vhotplug's user write to the socket`);
      default:
        return new Failure("vm_unresponsive", `${name} does not answer on ${socket}: ${messageOf(error)}`);
    }
  }

  close(): void {
    this.closed = true;
    this.socketWatch.close();
    this.exitWatch?.close();
  }
}

/** `pid` is 0 when the process cannot be seen from here. */
export function runOfListener(pid: number, socket: string): VmRun {
  const startTime = readAttribute(`/proc/${pid}`, "stat")?.split(") ").at(-1)?.split(" ")[START_TIME_FIELD];
  // init listens for a VM that it starts on demand, and outlives it.
  const id = startTime !== undefined && pid !== 1 ? `${pid}-${startTime}` : `socket-${creationTime(socket)}`;
  // Another process may be the VM's too: the listener can be its launcher, its parent or a proxy.
  return { id, pid: pid || undefined, owns: (other) => (other === pid ? true : null) };
}

function creationTime(socket: string): number {
  try {
    return statSync(socket).mtimeMs;
  } catch {
    return 0;
  }
}

/** The kernel lists a listening socket under the name it was bound to, even when that file is gone. */
function stillListens(path: string): boolean {
  const sockets = readAttribute("/proc/net", "unix")?.split("\n") ?? [];
  return sockets.some((line) => line.endsWith(` ${path}`) && line.includes(" 00010000 "));
}
