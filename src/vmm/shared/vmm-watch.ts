import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { type ExitWatch, watchExit } from "../../linux/process-exit.ts";
import type { BackendContext } from "../backend.ts";
import { runOfListener, type VmRun } from "../run.ts";
import { type SocketWatch, watchSocket } from "./socket-watch.ts";

/** Notices the start and the end of a hypervisor that takes one request per connection and announces nothing. */
export class VmmWatch {
  readonly socket: string;
  /** The run that answered last. */
  run: VmRun | undefined;
  private readonly socketWatch: SocketWatch;
  private process: { pid: number; exit: ExitWatch } | undefined;
  private closed = false;

  constructor(private readonly context: BackendContext) {
    const { vm, log } = context;
    if (vm.socket === undefined) throw new Failure("config_error", `${vm.name} needs a socket`);
    this.socket = vm.socket;
    this.socketWatch = watchSocket(vm.socket, () => context.changed(), log);
  }

  /** A killed process leaves its socket behind, so its end must be seen in another way. */
  connectedTo(pid: number): void {
    this.socketWatch.accepted();
    if (this.closed || pid === this.process?.pid) return;
    this.run = runOfListener(pid, this.socket);
    if (pid === 0) return;
    this.forgetProcess();
    try {
      const exit = watchExit(pid, () => {
        this.forgetProcess();
        this.context.changed();
      });
      this.process = { pid, exit };
    } catch (error) {
      this.context.log.debug(`A crash of ${this.context.vm.name} may go unnoticed: ${messageOf(error)}`);
    }
  }

  /** What a failed connection says about the VM. */
  connectFailure(error: unknown): Failure {
    const { name } = this.context.vm;
    const errno = errnoOf(error);
    if (errno === "ECONNREFUSED") this.socketWatch.refused();
    switch (errno) {
      case "ECONNREFUSED":
      case "ENOENT":
      case "ENOTDIR":
        return new Failure("vm_down", `${name} is not running`);
      case "EPROTOTYPE":
        return new Failure(
          "vm_refused",
          `${this.socket} is not a ${this.context.vm.type} socket; check ${name}'s type`,
        );
      case "EACCES":
        return new Failure("vm_refused", `no permission to use ${this.socket}`);
      default:
        return new Failure("vm_unresponsive", `${name} does not answer on ${this.socket}: ${messageOf(error)}`);
    }
  }

  close(): void {
    this.closed = true;
    this.socketWatch.close();
    this.forgetProcess();
  }

  private forgetProcess(): void {
    this.process?.exit.close();
    this.process = undefined;
  }
}

/** For `list`, which answers null where other calls fail with `vm_down`, and `detach`, which is then done. */
export function unlessDown(error: unknown): null {
  if (error instanceof Failure && error.code === "vm_down") return null;
  throw error;
}
