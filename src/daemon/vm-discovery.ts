import { existsSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { SerialQueue } from "../common/serial-queue.ts";
import { Timer } from "../common/timer.ts";
import type { Config } from "../config/config.ts";
import type { Watch } from "../linux/poll.ts";
import type { Claims } from "../model/claims.ts";
import type { VmConfig } from "../model/config.ts";
import { type Journal, writeOrWarn } from "../state/journal.ts";
import { installed, installedDirectories, withListedVms } from "../vmm/discovery.ts";
import type { Directory } from "../vmm/hypervisor.ts";
import { watchSocket } from "../vmm/shared/socket-watch.ts";

/** Keeps up with the VMs that hypervisors list themselves, for `general.discoverVms`. */
export class VmDiscovery {
  private readonly watchers = new Map<string, DirectoryWatcher<VmConfig[]>>();

  constructor(
    /** The last list of each hypervisor. Without it, a restart during an outage would take devices out of their VMs. */
    private readonly found: Journal<VmConfig[]>,
    private readonly log: Log,
    private readonly changed: () => void,
  ) {}

  /** The config with the VMs that were found. */
  addTo(config: Config): Config {
    if (!config.general.discoverVms) return config;
    const listed = this.found.entries().flatMap(([, vms]) => vms);
    return { ...config, vms: withListedVms(config, listed) };
  }

  /** Resolves once each hypervisor has been asked. Never rejects. */
  async start(): Promise<void> {
    for (const [type, directory] of installedDirectories()) {
      if (this.watchers.has(type)) continue;
      this.watchers.set(
        type,
        new DirectoryWatcher(`the VMs of ${type}`, directory, this.log, (vms) => this.accept(type, vms)),
      );
    }
    await Promise.all([...this.watchers.values()].map((watcher) => watcher.refresh()));
  }

  /** For a VM that its hypervisor has named in another way than by its list. False if it was known. */
  add(vm: VmConfig): boolean {
    const others = (this.found.get(vm.type) ?? []).filter(
      (one) => one.name !== vm.name && one.identity !== vm.identity,
    );
    return this.watchers.has(vm.type) && this.accept(vm.type, [...others, vm]);
  }

  stop(): void {
    for (const watcher of this.watchers.values()) watcher.close();
    this.watchers.clear();
  }

  private accept(type: string, listed: VmConfig[]): boolean {
    const { found, log, changed } = this;
    const vms = listed.toSorted((a, b) => (a.name < b.name ? -1 : 1));
    if (isDeepStrictEqual(vms, found.get(type))) return false;
    writeOrWarn(log, () => found.set(type, vms));
    log.info(`The VMs of ${type} are: ${vms.map(({ name }) => name).join(", ") || "none"}`);
    changed();
    return true;
  }
}

/** Keeps up with the devices that hypervisors give to VMs by their own settings, whatever the config says. */
export class ClaimWatch {
  all: Claims = new Map();
  private readonly byType = new Map<string, Claims>();
  private watchers: DirectoryWatcher<Claims>[] = [];

  constructor(
    private readonly log: Log,
    private readonly changed: () => void,
  ) {}

  start(): Promise<void> {
    this.watchers = installed(({ claims }) => claims).map(
      ([type, claims]) =>
        new DirectoryWatcher(`the devices of ${type}`, claims, this.log, (list) => this.accept(type, list)),
    );
    return this.refresh();
  }

  /** Resolves once each hypervisor has been asked. Never rejects. Proxmox does not announce a change to a mapping. */
  async refresh(): Promise<void> {
    await Promise.all(this.watchers.map((watcher) => watcher.refresh()));
  }

  stop(): void {
    for (const watcher of this.watchers) watcher.close();
  }

  private accept(type: string, claims: Claims): void {
    if (isDeepStrictEqual(claims, this.byType.get(type) ?? new Map())) return;
    this.all = new Map([...this.byType.set(type, claims).values()].flatMap((list) => [...list]));
    this.changed();
  }
}

/** Reads one hypervisor's list after each of its events. A list that cannot be read leaves the last one in force. */
class DirectoryWatcher<List> {
  private readonly reads = new SerialQueue(() => this.read());
  private readonly timer = new Timer();
  private readonly socketWatches: Watch[];
  private events: Promise<() => void> | undefined;
  private lastProblem: string | null = null;

  constructor(
    private readonly subject: string,
    private readonly directory: Directory<List>,
    private readonly log: Log,
    private readonly listed: (list: List) => void,
  ) {
    this.socketWatches = directory.sockets.map((path) => watchSocket(path, () => void this.refresh(), log));
  }

  refresh(): Promise<void> {
    return this.reads.runCoalesced();
  }

  close(): void {
    this.timer.close();
    for (const watch of this.socketWatches) watch.close();
    this.stopEvents();
  }

  private stopEvents(): void {
    void this.events?.then((stop) => stop());
    this.events = undefined;
  }

  private async read(): Promise<void> {
    this.timer.clear();
    // A hypervisor that is installed but switched off costs no process, timer or code.
    if (!this.directory.sockets.some(existsSync)) return this.stopEvents();
    try {
      const list = await this.directory.list();
      if (this.timer.closed) return;
      this.lastProblem = null;
      this.timer.reset();
      this.listed(list);
      if (this.events) return;
      this.events = this.directory.watch(this.log, () => void this.refresh());
      await this.events;
      // No event tells of a VM that was defined between the list and the start of the watch.
      void this.refresh();
    } catch (error) {
      if (this.timer.closed) return;
      const problem = messageOf(error);
      if (problem !== this.lastProblem) this.log.info(`Cannot list ${this.subject} for now: ${problem}`);
      this.lastProblem = problem;
      this.timer.retry(() => this.refresh());
    }
  }
}
