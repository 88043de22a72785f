import { isDeepStrictEqual } from "node:util";
import type { Log } from "../../common/log.ts";
import type { Config } from "../../config/config.ts";
import type { VmConfig } from "../../model/config.ts";
import { type Journal, writeOrWarn } from "../../state/journal.ts";
import { installedDirectories, withListedVms } from "../../vmm/discovery.ts";
import { DirectoryWatcher } from "./directory-watcher.ts";

/** Keeps up with the VMs that hypervisors list themselves, for `general.discoverVms`. */
export class VmDiscovery {
  private readonly watchers = new Map<string, DirectoryWatcher<VmConfig[]>>();
  private awaitsVms: boolean;

  constructor(
    /** The last list of each hypervisor. Without it, a restart during an outage would take devices out of their VMs. */
    private readonly found: Journal<VmConfig[]>,
    private readonly log: Log,
    private readonly changed: () => void,
  ) {
    this.awaitsVms = found.entries().length === 0;
  }

  /** The config with the VMs that were found. */
  addTo(config: Config): Config {
    if (!config.general.discoverVms) return config;
    const listed = this.found.entries().flatMap(([, vms]) => vms);
    return { ...config, vms: withListedVms(config, listed), awaitsVms: this.awaitsVms };
  }

  /** Resolves once each hypervisor has been asked. Never rejects. */
  async start(): Promise<void> {
    for (const [type, directory] of installedDirectories()) {
      if (this.watchers.has(type)) continue;
      this.watchers.set(
        type,
        new DirectoryWatcher(`the VMs of ${type}`, directory, this.log, (vms) => {
          const isFirst = this.awaitsVms;
          this.awaitsVms = false;
          if (!this.accept(type, vms) && isFirst) this.changed();
        }),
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
