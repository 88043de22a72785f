import { Failure } from "../../../common/failure.ts";
import type { BackendContext } from "../../backend.ts";
import type { VmmWatch } from "../../shared/vmm-watch.ts";
import { CrosvmCli } from "./cli.ts";
import type { CommandLine } from "./command-line.ts";
import type { Commands, Options, UsbCommand, UsbReply } from "./commands.ts";
import { ControlSocket, UnknownProtocol } from "./control-socket.ts";
import type { RunNotes } from "./notes.ts";
import { CrosvmProcess } from "./process.ts";
import { listenerPid } from "./seqpacket.ts";

/** Talks to one VM on its control socket. crosvm may change those messages; if it has, its own program takes over. */
export class CrosvmClient implements Commands {
  private readonly socket: ControlSocket;
  private readonly cli: CrosvmCli;
  private commands: Commands;
  private latest: CrosvmProcess | undefined;

  constructor(
    private readonly context: BackendContext,
    private readonly watch: VmmWatch,
    options: Options,
  ) {
    const { name } = context.vm;
    this.socket = new ControlSocket(name, watch, options);
    this.cli = new CrosvmCli(context.general.crosvm, { name, socket: watch.socket }, options);
    this.commands = this.socket;
  }

  get lastListedPort(): number {
    return this.commands.lastListedPort;
  }

  /** The running VM, as the same object for as long as it runs. Throws `vm_down` if there is none. */
  process(): CrosvmProcess {
    let process: CrosvmProcess;
    try {
      process = new CrosvmProcess(listenerPid(this.watch.socket), this.watch.socket);
    } catch (error) {
      throw this.watch.connectFailure(error);
    }
    this.watch.connectedTo(process.pid);
    if (process.run === this.latest?.run) return this.latest;
    this.commands = this.socket;
    this.latest = process;
    return process;
  }

  usb(command: UsbCommand): Promise<UsbReply> {
    return this.ask((commands) => commands.usb(command), command.action === "list");
  }

  vfio(action: "add" | "remove", path: string): Promise<boolean> {
    return this.ask((commands) => commands.vfio(action, path), false);
  }

  listCards(): Promise<string[] | null> {
    return this.ask((commands) => commands.listCards(), true);
  }

  private async ask<T>(send: (commands: Commands) => Promise<T>, isRepeatable: boolean): Promise<T> {
    const { vm, log, general } = this.context;
    const asked = this.latest;
    try {
      return await send(this.commands);
    } catch (error) {
      // A VM that stops in mid-request can look like any other failure.
      if (this.process() !== asked) throw new Failure("vm_down", `${vm.name} has restarted`);
      if (!(error instanceof UnknownProtocol)) throw error;
      log.info(`Using the program ${general.crosvm} for ${vm.name}, since ${error.message} on its control socket`);
      this.commands = this.cli;
      if (error.ignored || isRepeatable) return this.ask(send, isRepeatable);
      throw new Failure("vm_unresponsive", `the answer of ${vm.name} could not be read`);
    }
  }
}

/** All that is known about one run of a VM, and the way to ask it. */
export interface RunningVm {
  name: string;
  client: CrosvmClient;
  process: CrosvmProcess;
  commandLine: CommandLine;
  notes: RunNotes;
  options: Options;
}
