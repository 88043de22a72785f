import { Failure } from "../../../common/failure.ts";
import type { BackendContext } from "../../backend.ts";
import type { VmmWatch } from "../../shared/vmm-watch.ts";
import { CrosvmCli } from "./cli.ts";
import type { CommandLine } from "./command-line.ts";
import type { Commands, Options, UsbCommand, UsbReply } from "./commands.ts";
import { ControlSocket, UnknownProtocol } from "./control-socket.ts";
import { RunNotes } from "./notes.ts";
import { type CrosvmProcess, findProcess } from "./process.ts";

/** One run of a VM, asked on its control socket. crosvm may change those messages; if it has, its program takes over. */
export class RunningVm implements Commands {
  readonly name: string;
  readonly notes: RunNotes;
  private commands: Commands;

  constructor(
    private readonly context: BackendContext,
    private readonly watch: VmmWatch,
    readonly options: Options,
    readonly process: CrosvmProcess,
    readonly commandLine: CommandLine,
  ) {
    this.name = context.vm.name;
    this.notes = new RunNotes(context.openJournal("crosvm"), watch.socket, process.run);
    this.commands = new ControlSocket(this.name, watch, options);
  }

  get lastListedPort(): number {
    return this.commands.lastListedPort;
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
    const { name, watch } = this;
    const { log, general } = this.context;
    try {
      return await send(this.commands);
    } catch (error) {
      // A VM that stops in mid-request can look like any other failure.
      if (findProcess(watch).run !== this.process.run) throw new Failure("vm_down", `${name} has restarted`);
      if (!(error instanceof UnknownProtocol)) throw error;
      log.info(`Using the program ${general.crosvm} for ${name}, since ${error.message} on its control socket`);
      this.commands = new CrosvmCli(general.crosvm, { name, socket: watch.socket }, this.options);
      if (error.ignored || isRepeatable) return this.ask(send, isRepeatable);
      throw new Failure("vm_unresponsive", `the answer of ${name} could not be read`);
    }
  }
}
