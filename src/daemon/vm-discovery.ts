import { isDeepStrictEqual } from "node:util";
import { Backoff } from "../common/backoff.ts";
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { findProgram } from "../common/run.ts";
import { SerialQueue } from "../common/serial-queue.ts";
import type { Config } from "../config/config.ts";
import type { VmConfig } from "../model/config.ts";
import { type Journal, writeOrWarn } from "../state/journal.ts";
import type { VmDirectory } from "../vmm/hypervisor.ts";
import { HYPERVISORS } from "../vmm/registry.ts";
import { withListedVms } from "../vmm/shared/listed-vms.ts";

export interface VmDiscoveryOptions {
  /** The last list of each hypervisor. Without it, a restart during an outage would take devices out of their VMs. */
  found: Journal<VmConfig[]>;
  log: Log;
  changed(): void;
}

/** Keeps up with the VMs that hypervisors list themselves, for `general.discoverVms`. */
export class VmDiscovery {
  private readonly lists: Map<string, VmConfig[]>;
  private readonly watchers = new Map<string, DirectoryWatcher>();

  constructor(private readonly options: VmDiscoveryOptions) {
    this.lists = new Map(options.found.entries());
  }

  /** The config with the VMs that were found. */
  addTo(config: Config): Config {
    if (!config.general.discoverVms) return config;
    return { ...config, vms: withListedVms(config, [...this.lists.values()].flat()) };
  }

  /** Resolves once each hypervisor has been asked. Never rejects. */
  async start(): Promise<void> {
    const { log } = this.options;
    for (const { type, loadDirectory, programs = [] } of HYPERVISORS) {
      if (!loadDirectory || this.watchers.has(type)) continue;
      // Checked first, so that a host without this hypervisor loads none of its code.
      if (programs.some(({ name, optional }) => !optional && findProgram(name) === null)) {
        log.info(`Not looking for ${type} VMs, as ${type} is not installed; reload once it is`);
        continue;
      }
      const { directory } = await loadDirectory();
      this.watchers.set(type, new DirectoryWatcher(type, directory, log, (vms) => this.accept(type, vms)));
    }
    await Promise.all([...this.watchers.values()].map((watcher) => watcher.refresh()));
  }

  stop(): void {
    for (const watcher of this.watchers.values()) watcher.close();
    this.watchers.clear();
  }

  private accept(type: string, listed: VmConfig[]): void {
    const { found, log, changed } = this.options;
    const vms = listed.toSorted((a, b) => (a.name < b.name ? -1 : 1));
    if (isDeepStrictEqual(vms, this.lists.get(type))) return;
    this.lists.set(type, vms);
    writeOrWarn(log, () => found.set(type, vms));
    log.info(`The VMs of ${type} are: ${vms.map(({ name }) => name).join(", ") || "none"}`);
    changed();
  }
}

/** Reads one hypervisor's list after each of its events. A list that cannot be read leaves the last one in force. */
class DirectoryWatcher {
  private readonly reads = new SerialQueue(() => this.read());
  private readonly backoff = new Backoff();
  private unwatch: (() => void) | undefined;
  private retry: NodeJS.Timeout | undefined;
  private lastProblem: string | null = null;
  private closed = false;

  constructor(
    private readonly type: string,
    private readonly directory: VmDirectory,
    private readonly log: Log,
    private readonly listed: (vms: VmConfig[]) => void,
  ) {}

  refresh(): Promise<void> {
    return this.reads.runCoalesced();
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.retry);
    this.unwatch?.();
  }

  private async read(): Promise<void> {
    clearTimeout(this.retry);
    try {
      const vms = await this.directory.list();
      if (this.closed || vms === null) return;
      this.lastProblem = null;
      this.backoff.reset();
      this.listed(vms);
      if (this.unwatch) return;
      this.unwatch = this.directory.watch(this.log, () => void this.refresh());
      // No event tells of a VM that was defined between the list and the start of the watch.
      void this.refresh();
    } catch (error) {
      if (this.closed) return;
      const problem = messageOf(error);
      if (problem !== this.lastProblem) this.log.info(`Cannot list the VMs of ${this.type} for now: ${problem}`);
      this.lastProblem = problem;
      this.retry = setTimeout(() => void this.refresh(), this.backoff.nextMs());
    }
  }
}
