import { statSync } from "node:fs";
import { Failure } from "../../../common/failure.ts";
import { openersOf } from "../../../linux/open-files.ts";
import { listFolder, readAttribute } from "../../../linux/sysfs.ts";
import type { BackendContext } from "../../backend.ts";
import { runOfListener, type VmmWatch } from "../../shared/vmm-watch.ts";
import { CrosvmCli } from "./cli.ts";
import type { CommandLine } from "./command-line.ts";
import type { Commands, Options, UsbCommand, UsbReply } from "./commands.ts";
import { ControlSocket, UnknownProtocol } from "./control-socket.ts";
import { RunNotes } from "./notes.ts";
import { listenerPid } from "./seqpacket.ts";

interface Listener {
  /** 0 when it is in a PID namespace that this process cannot see. */
  pid: number;
  /** Differs for every start of the VM, and has the form that stored notes have. */
  run: string;
  startedAt: number;
}

/** The process that listens on the VM's socket now. Throws `vm_down` if there is none. */
export function findListener(watch: VmmWatch): Listener {
  try {
    const pid = listenerPid(watch.socket);
    const startedAt = statSync(watch.socket).mtimeMs;
    watch.connectedTo(pid);
    return { pid, startedAt, run: runOfListener(pid, watch.socket).id.replace("socket", String(pid)) };
  } catch (error) {
    throw watch.connectFailure(error);
  }
}

/** One run of a VM, asked on its control socket. crosvm may change those messages; if it has, its program takes over. */
export class RunningVm implements Commands {
  readonly name: string;
  readonly notes: RunNotes;
  private commands: Commands;

  constructor(
    private readonly context: BackendContext,
    private readonly watch: VmmWatch,
    readonly options: Options,
    readonly listener: Listener,
    readonly commandLine: CommandLine,
  ) {
    this.name = context.vm.name;
    this.notes = new RunNotes(context.openJournal("crosvm"), watch.socket, listener.run);
    this.commands = new ControlSocket(this.name, watch, options);
  }

  /** Whether its open files can be seen. */
  get isVisible(): boolean {
    return listFolder(`/proc/${this.listener.pid}/fd`).length > 0;
  }

  isYoungerThan(ms: number): boolean {
    // The clock may have been set back since.
    return Math.abs(Date.now() - this.listener.startedAt) < ms;
  }

  /** Those of `nodes` that it has open, or one of its sandboxed device processes. */
  openAmong(nodes: readonly string[]): Set<string> {
    const { pid } = this.listener;
    const children = readAttribute(`/proc/${pid}/task/${pid}`, "children")?.match(/\d+/g) ?? [];
    return new Set(openersOf(nodes, [pid, ...children.map(Number)]).keys());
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
      if (findListener(watch).run !== this.listener.run) throw new Failure("vm_down", `${name} has restarted`);
      if (!(error instanceof UnknownProtocol)) throw error;
      log.info(`Using the program ${general.crosvm} for ${name}, since ${error.message} on its control socket`);
      this.commands = new CrosvmCli(general.crosvm, { name, socket: watch.socket }, this.options);
      if (error.ignored || isRepeatable) return this.ask(send, isRepeatable);
      throw new Failure("vm_unresponsive", `the answer of ${name} could not be read`);
    }
  }
}
