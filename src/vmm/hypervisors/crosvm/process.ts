import { statSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { openersOf } from "../../../linux/open-files.ts";
import { listFolder, readAttribute } from "../../../linux/sysfs.ts";
import { runOfListener, type VmmWatch } from "../../shared/vmm-watch.ts";
import { CommandLine } from "./command-line.ts";
import { listenerPid } from "./seqpacket.ts";

/** The process that listens on the VM's socket now. Throws `vm_down` if there is none. */
export function findProcess(watch: VmmWatch): CrosvmProcess {
  try {
    const process = new CrosvmProcess(listenerPid(watch.socket), watch.socket);
    watch.connectedTo(process.pid);
    return process;
  } catch (error) {
    throw watch.connectFailure(error);
  }
}

/** One run of crosvm, as /proc shows it. */
export class CrosvmProcess {
  /** Differs for every start of the VM. */
  readonly run: string;
  private readonly startedAt: number;

  /** `pid` is 0 when it is in a PID namespace that this process cannot see. */
  constructor(
    readonly pid: number,
    socket: string,
  ) {
    this.startedAt = statSync(socket).mtimeMs;
    // The form that stored notes have.
    this.run = runOfListener(pid, socket).id.replace("socket", String(pid));
  }

  /** Whether its open files can be seen. */
  get isVisible(): boolean {
    return listFolder(`/proc/${this.pid}/fd`).length > 0;
  }

  isYoungerThan(ms: number): boolean {
    // The clock may have been set back since.
    return Math.abs(Date.now() - this.startedAt) < ms;
  }

  async commandLine(): Promise<CommandLine> {
    return new CommandLine((await readFile(`/proc/${this.pid}/cmdline`, "utf8").catch(() => "")).split("\0"));
  }

  /** Those of `nodes` that it has open, or one of its sandboxed device processes. */
  openAmong(nodes: readonly string[]): Set<string> {
    const children = readAttribute(`/proc/${this.pid}/task/${this.pid}`, "children")?.match(/\d+/g) ?? [];
    return new Set(openersOf(nodes, [this.pid, ...children.map(Number)]).keys());
  }
}
