import { existsSync } from "node:fs";
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { type Watch, watchPriority, watchReadable } from "../linux/poll.ts";
import { Udev, type UdevFilter, type UdevMonitor, type UdevRecord } from "../linux/udev.ts";
import { watchWakes } from "../linux/wake.ts";

/** After this many, API clients and hypervisors get a turn. */
const EVENTS_PER_TURN = 64;
const USAGE_FILES = ["/proc/self/mountinfo", "/proc/swaps"];

interface EventHandlers {
  event(record: UdevRecord): void;
  /** A run of events has ended. `lost` when the kernel dropped some. */
  drained(lost: boolean): void;
  mountsChanged(): void;
  woke(): void;
}

/** What udev, the kernel, and the tables of mounts and swap announce. Events are queued from construction on. */
export class HostEvents {
  private udev?: Udev;
  private monitor?: UdevMonitor;
  private watches: Watch[] = [];

  constructor(
    filters: readonly UdevFilter[],
    private readonly log: Log,
  ) {
    if (!existsSync("/sys/bus/usb")) log.warn("This machine has no USB bus; USB devices will be seen once it has one");
    try {
      this.udev = new Udev(filters);
      this.monitor = this.udev.monitor();
    } catch (error) {
      const fix = this.udev ? "allow netlink sockets" : "install libudev, or set VHOTPLUG_LIBUDEV to its path,";
      log.error(`Cannot watch for devices (${messageOf(error)}); ${fix} and restart`);
      return;
    }
    if (!existsSync("/run/udev/control")) {
      log.warn("udevd is not running; devices will be seen once it has started and processed them");
    }
  }

  lookUp(sysPath: string): UdevRecord | null {
    return this.udev?.lookUp(sysPath) ?? null;
  }

  deliverTo(handlers: EventHandlers): void {
    const { monitor } = this;
    if (monitor) this.watches.push(watchReadable(monitor.fd, () => this.drain(handlers)));
    this.watches.push(...USAGE_FILES.filter(existsSync).map((path) => watchPriority(path, handlers.mountsChanged)));
    try {
      this.watches.push(watchWakes(handlers.woke));
    } catch (error) {
      this.log.warn(
        `Cannot notice when the host wakes, so USB devices may count as replugged then: ${messageOf(error)}`,
      );
    }
  }

  close(): void {
    for (const watch of this.watches.splice(0)) watch.close();
    this.monitor?.close();
    this.monitor = undefined;
  }

  private drain(handlers: EventHandlers): void {
    let lost = false;
    for (let count = 0; count < EVENTS_PER_TURN; count++) {
      const received = this.monitor?.receive();
      if (!received) break;
      if (received === "lost") lost = true;
      else handlers.event(received);
    }
    handlers.drained(lost);
  }
}
