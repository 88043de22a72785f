import { Failure, messageOf } from "../../common/failure.ts";
import type { RunResult } from "../../common/run.ts";
import type { BackendContext } from "../backend.ts";
import type { VmmWatch } from "../vmm-watch.ts";
import { type CrosvmProcess, listenerOf } from "./process.ts";

/** crosvm's own words for ENODEV, which here means that the VM has no USB controller, and for EIO. */
const NO_CONTROLLER = "(os error 19)";
const INTERNAL_FAILURE = "(os error 5)";

/** The `crosvm` program as a client of one VM. Its wire protocol is declared unstable, and the commands are not. */
export class CrosvmCli {
  readonly vmName: string;

  constructor(
    private readonly context: BackendContext,
    private readonly watch: VmmWatch,
    private readonly timeoutMs: number,
  ) {
    this.vmName = context.vm.name;
  }

  /** The running VM, or a `vm_down` failure. */
  process(): CrosvmProcess {
    try {
      const process = listenerOf(this.watch.socket);
      this.watch.connectedTo(process.pid);
      return process;
    } catch (error) {
      throw this.watch.connectFailure(error);
    }
  }

  /** The words of the answer. A refusal is an answer too, since crosvm exits with 0 for it. */
  async usb(...args: string[]): Promise<string[]> {
    const result = await this.command("usb", ...args);
    if (result.exitCode === 0) return result.stdout.trim().split(/\s+/);
    if (result.stdout.includes(NO_CONTROLLER)) {
      throw new Failure("unsupported", `${this.vmName} has no USB controller; start crosvm without --no-usb`);
    }
    throw this.failure(`usb ${args[0]}`, result);
  }

  /** False for a refusal, which crosvm never explains. */
  async vfio(action: "add" | "remove", path: string): Promise<boolean> {
    const result = await this.command("vfio", action, path);
    if (result.exitCode === 0 || result.stdout.startsWith("unexpected response")) return result.exitCode === 0;
    throw this.failure(`vfio ${action}`, result);
  }

  private async command(...args: string[]): Promise<RunResult> {
    const { timeoutMs } = this;
    const { run } = await import("../../common/run.ts");
    const result = await run(this.context.general.crosvm, [...args, this.watch.socket], { timeoutMs }).catch(
      (error: unknown) => {
        throw new Failure("host_error", `${messageOf(error)}; set general.crosvm to the program's path`);
      },
    );
    if (result.timedOut) throw new Failure("vm_unresponsive", `${this.vmName} gave no answer in ${timeoutMs / 1000} s`);
    return result;
  }

  private failure(command: string, { stdout, stderr, exitCode }: RunResult): Failure {
    // Throws if the VM has stopped, which the program reports like any other failure.
    this.process();
    const said = stdout.trim() || stderr.trim().split("\n")[0] || `exit status ${exitCode}`;
    const unanswered = said.includes(INTERNAL_FAILURE) || said === "error socket failed";
    return new Failure(unanswered ? "vm_unresponsive" : "vm_refused", `crosvm ${command} for ${this.vmName}: ${said}`);
  }
}
