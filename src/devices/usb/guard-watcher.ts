import { type FSWatcher, watch } from "node:fs";
import { join } from "node:path";
import { errnoOf, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { Timer } from "../../common/timer.ts";
import type { UsbDevice } from "../../model/device.ts";

/**
 * Notices when another program writes to the kernel's USB authorization settings. udev has no event for that, but
 * inotify reports a write to a sysfs file like any other, so nothing is polled.
 */
export class GuardWatcher {
  private defaults: FSWatcher[] = [];
  /** By sysfs path, so that each port has one watch however many devices come and go. */
  private readonly devices = new Map<string, { id: string; watcher: FSWatcher | null }>();
  private readonly timer = new Timer();
  private hasWarned = false;

  constructor(
    private readonly changed: () => void,
    /** Compares the defaults with the kernel, and puts them right. */
    private readonly check: () => void,
    private readonly log: Log,
  ) {}

  /** Not at once, as the listener may be the one that asked for the check. */
  tell(): void {
    queueMicrotask(() => this.timer.closed || this.changed());
  }

  /** Starts afresh each time, because a controller that comes back has new files at the old paths. */
  watchDefaults(files: readonly string[]): void {
    const earlier = this.defaults;
    this.defaults = files.flatMap((file) => this.watchFile(file, this.check) ?? []);
    for (const watcher of earlier) watcher.close();
  }

  watchDevice({ id, sysPath }: UsbDevice, isAuthorized: () => boolean): void {
    if (this.devices.get(sysPath)?.id === id) return;
    this.forgetDevice(sysPath);
    const watcher = this.watchFile(join(sysPath, "authorized"), () => isAuthorized() && this.tell());
    this.devices.set(sysPath, { id, watcher });
  }

  forgetDevice(sysPath: string): void {
    this.devices.get(sysPath)?.watcher?.close();
    this.devices.delete(sysPath);
  }

  retryIf(hasFailed: boolean): void {
    this.timer.clear();
    if (hasFailed) this.timer.retry(this.check);
    else this.timer.reset();
  }

  clear(): void {
    this.retryIf(false);
    this.watchDefaults([]);
    for (const sysPath of this.devices.keys()) this.forgetDevice(sysPath);
  }

  close(): void {
    this.timer.close();
    this.clear();
  }

  private watchFile(path: string, written: () => void): FSWatcher | null {
    try {
      return this.timer.closed ? null : watch(path, written).on("error", written);
    } catch (error) {
      if (errnoOf(error) === "ENOENT") return null;
      if (!this.hasWarned) this.log.warn(`A change to ${path} will not be noticed at once: ${messageOf(error)}`);
      this.hasWarned = true;
      return null;
    }
  }
}
