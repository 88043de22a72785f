import { type FSWatcher, watch } from "node:fs";
import { errnoOf, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { Timer } from "../../common/timer.ts";
import { readAttribute, withPinnedPath, writeAttribute } from "../../linux/sysfs.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { UsbGuard } from "../host.ts";
import type { AuthorizationDefaults } from "./defaults.ts";
import type { PortClaims } from "./port-claims.ts";

/** Reaches this very device or none, so that one swapped in meanwhile inherits nothing. */
export function writeAuthorized(device: UsbDevice, authorized: boolean): Promise<void> {
  const value = authorized ? "1" : "0";
  return withPinnedPath(device, async (sysPath) => {
    if (readAttribute(sysPath, "authorized") !== value) await writeAttribute(sysPath, "authorized", value);
  });
}

/**
 * udev has no event for another program's write to the authorization settings, but inotify reports a write to a sysfs
 * file like any other, so nothing is polled.
 */
export class KernelUsbGuard implements UsbGuard {
  private enabled = false;
  private problem: string | null = null;
  /** Without a listener, nothing is watched or retried. */
  private changed?: () => void;
  private defaultWatchers: FSWatcher[] = [];
  /** By sysfs path, so that each port has one watch however many devices come and go. */
  private readonly deviceWatchers = new Map<string, { id: string; watcher: FSWatcher | null }>();
  private readonly timer = new Timer();
  private hasWarned = false;

  constructor(
    private readonly defaults: AuthorizationDefaults,
    private readonly claims: PortClaims,
    private readonly log: Log,
  ) {}

  enable(): void {
    this.enabled = true;
    this.deny();
  }

  check(): string | null {
    if (!this.enabled) return this.problem;
    const open = this.defaults.openFiles();
    if (open.length > 0 && this.problem === null) {
      this.log.warn(`Another program changed ${open.join(", ")}; blocking new USB devices again`);
      this.tell();
    }
    if (open.length > 0 || this.problem !== null) this.deny();
    return this.problem;
  }

  watch(changed: () => void): { close(): void } {
    this.changed = changed;
    if (this.enabled) this.deny();
    return {
      close: () => {
        this.changed = undefined;
        this.stopWatching();
      },
    };
  }

  /** Records a new controller, and covers the case that usbcore itself was loaded only now. */
  controllersChanged(): void {
    if (this.enabled) this.deny();
  }

  async restore(): Promise<void> {
    this.enabled = false;
    this.stopWatching();
    await Promise.all(this.claims.deviceIds().map((id) => this.claims.free(id)));
    const problems = this.defaults.isRecorded() ? (await this.defaults.restore()).problems : [];
    this.report(problems.length > 0 ? `USB authorization is not fully undone: ${problems.join("; ")}` : null);
  }

  /** A sealed device is authorized in the kernel's terms, but not for the host. */
  isAuthorized(device: UsbDevice): boolean {
    const read = (): boolean => !this.claims.has(device.id) && readAttribute(device.sysPath, "authorized") === "1";
    // Before the read, so that no change is missed. The kernel sends no event when a device is authorized.
    if (this.enabled && this.changed) this.watchDevice(device, read);
    return read();
  }

  async setAuthorized(device: UsbDevice, authorized: boolean): Promise<void> {
    if (this.claims.has(device.id)) {
      // Left by an earlier daemon. Authorizing it afresh is what brings the host's drivers.
      await writeAuthorized(device, false);
      await this.claims.free(device.id);
    }
    if (authorized) await this.claims.freePredecessors(device);
    if (authorized) this.forgetDevice(device.sysPath);
    await writeAuthorized(device, authorized);
  }

  private deny(): void {
    if (this.changed) this.watchDefaults(this.defaults.files());
    const { failure, unsaved } = this.defaults.deny();
    if (unsaved) this.log.warn(`The earlier USB defaults are not saved yet: ${unsaved}`);
    this.report(
      failure ? `new USB devices are not blocked (blocking needs root and a writable /sys): ${failure}` : null,
    );
    this.timer.clear();
    if (failure === undefined) this.timer.reset();
    else if (this.changed) this.timer.retry(() => this.check());
  }

  private report(problem: string | null): void {
    if (problem === this.problem) return;
    this.problem = problem;
    if (problem) this.log.error(`USB protection has failed: ${problem}`);
    else if (this.enabled) this.log.info("New USB devices are blocked now");
    this.tell();
  }

  /** Not at once, as the listener may be the one that asked for the check. */
  private tell(): void {
    if (this.changed) queueMicrotask(() => this.changed?.());
  }

  /** Starts afresh each time, because a controller that comes back has new files at the old paths. */
  private watchDefaults(files: readonly string[]): void {
    const earlier = this.defaultWatchers;
    this.defaultWatchers = files.flatMap((file) => this.watchFile(file, () => this.check()) ?? []);
    for (const watcher of earlier) watcher.close();
  }

  private watchDevice({ id, sysPath }: UsbDevice, isAuthorized: () => boolean): void {
    if (this.deviceWatchers.get(sysPath)?.id === id) return;
    this.forgetDevice(sysPath);
    const watcher = this.watchFile(`${sysPath}/authorized`, () => isAuthorized() && this.tell());
    this.deviceWatchers.set(sysPath, { id, watcher });
  }

  private forgetDevice(sysPath: string): void {
    this.deviceWatchers.get(sysPath)?.watcher?.close();
    this.deviceWatchers.delete(sysPath);
  }

  private stopWatching(): void {
    this.timer.clear();
    this.timer.reset();
    this.watchDefaults([]);
    for (const sysPath of this.deviceWatchers.keys()) this.forgetDevice(sysPath);
  }

  private watchFile(path: string, written: () => void): FSWatcher | null {
    try {
      return this.changed ? watch(path, written).on("error", written) : null;
    } catch (error) {
      if (errnoOf(error) === "ENOENT") return null;
      if (!this.hasWarned) this.log.warn(`A change to ${path} will not be noticed at once: ${messageOf(error)}`);
      this.hasWarned = true;
      return null;
    }
  }
}
