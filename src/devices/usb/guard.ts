import type { Log } from "../../common/log.ts";
import { readAttribute, withPinnedPath, writeAttribute } from "../../linux/sysfs.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { UsbGuard } from "../host.ts";
import type { AuthorizationDefaults } from "./defaults.ts";
import { GuardWatcher } from "./guard-watcher.ts";
import type { PortClaims } from "./port-claims.ts";

/** Reaches this very device or none, so that one swapped in meanwhile inherits nothing. */
export function writeAuthorized(device: UsbDevice, authorized: boolean): Promise<void> {
  const value = authorized ? "1" : "0";
  return withPinnedPath(device, async (sysPath) => {
    if (readAttribute(sysPath, "authorized") !== value) await writeAttribute(sysPath, "authorized", value);
  });
}

export class KernelUsbGuard implements UsbGuard {
  private enabled = false;
  private problem: string | null = null;
  private watcher?: GuardWatcher;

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
      this.watcher?.tell();
    }
    if (open.length > 0 || this.problem !== null) this.deny();
    return this.problem;
  }

  watch(changed: () => void): { close(): void } {
    this.watcher = new GuardWatcher(changed, () => this.check(), this.log);
    if (this.enabled) this.deny();
    return this.watcher;
  }

  /** Records a new controller, and covers the case that usbcore itself was loaded only now. */
  controllersChanged(): void {
    if (this.enabled) this.deny();
  }

  async restore(): Promise<void> {
    this.enabled = false;
    this.watcher?.clear();
    await Promise.all(this.claims.deviceIds().map((id) => this.claims.free(id)));
    const problems = this.defaults.isRecorded() ? (await this.defaults.restore()).problems : [];
    this.report(problems.length > 0 ? `USB authorization is not fully undone: ${problems.join("; ")}` : null);
  }

  /** A sealed device is authorized in the kernel's terms, but not for the host. */
  isAuthorized(device: UsbDevice): boolean {
    const read = (): boolean => !this.claims.has(device.id) && readAttribute(device.sysPath, "authorized") === "1";
    // Before the read, so that no change is missed. The kernel sends no event when a device is authorized.
    if (this.enabled) this.watcher?.watchDevice(device, read);
    return read();
  }

  async setAuthorized(device: UsbDevice, authorized: boolean): Promise<void> {
    if (this.claims.has(device.id)) {
      // Left by an earlier daemon. Authorizing it afresh is what brings the host's drivers.
      await writeAuthorized(device, false);
      await this.claims.free(device.id);
    }
    if (authorized) await this.claims.freePredecessors(device);
    if (authorized) this.watcher?.forgetDevice(device.sysPath);
    await writeAuthorized(device, authorized);
  }

  private deny(): void {
    this.watcher?.watchDefaults(this.defaults.files());
    const { failure, unsaved } = this.defaults.deny();
    if (unsaved) this.log.warn(`The earlier USB defaults are not saved yet: ${unsaved}`);
    this.report(
      failure ? `new USB devices are not blocked (blocking needs root and a writable /sys): ${failure}` : null,
    );
    this.watcher?.retryIf(failure !== undefined);
  }

  private report(problem: string | null): void {
    if (problem === this.problem) return;
    this.problem = problem;
    if (problem) this.log.error(`USB protection has failed: ${problem}`);
    else if (this.enabled) this.log.info("New USB devices are blocked now");
    this.watcher?.tell();
  }
}
