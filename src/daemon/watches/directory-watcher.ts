import { existsSync } from "node:fs";
import { messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { SerialQueue } from "../../common/serial-queue.ts";
import { Timer } from "../../common/timer.ts";
import type { Watch } from "../../linux/poll.ts";
import type { Directory } from "../../vmm/hypervisor.ts";
import { watchSocket } from "../../vmm/shared/socket-watch.ts";

/** Reads one hypervisor's list after each of its events. A list that cannot be read leaves the last one in force. */
export class DirectoryWatcher<List> {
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
