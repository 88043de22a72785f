import { isDeepStrictEqual } from "node:util";
import type { Log } from "../../common/log.ts";
import type { Assignments } from "../../model/assignments.ts";
import { installed } from "../../vmm/discovery.ts";
import { DirectoryWatcher } from "./directory-watcher.ts";

/** Keeps up with the devices that hypervisors give to VMs by their own settings, whatever the config says. */
export class AssignmentWatch {
  all: Assignments = new Map();
  private readonly byType = new Map<string, Assignments>();
  private watchers: DirectoryWatcher<Assignments>[] = [];

  constructor(
    private readonly log: Log,
    private readonly changed: () => void,
  ) {}

  start(): Promise<void> {
    this.watchers = installed(({ assignments }) => assignments).map(
      ([type, assignments]) =>
        new DirectoryWatcher(`the devices of ${type}`, assignments, this.log, (list) => this.accept(type, list)),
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

  private accept(type: string, assignments: Assignments): void {
    if (isDeepStrictEqual(assignments, this.byType.get(type) ?? new Map())) return;
    this.all = new Map([...this.byType.set(type, assignments).values()].flatMap((list) => [...list]));
    this.changed();
  }
}
