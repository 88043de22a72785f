import { messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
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

export class KernelUsbGuard implements UsbGuard {
  private enabled = false;

  constructor(
    private readonly defaults: AuthorizationDefaults,
    private readonly claims: PortClaims,
    private readonly log: Log,
  ) {}

  enable(): void {
    this.enabled = true;
    this.defaults.deny();
  }

  /** Records a new controller, and covers the case that usbcore itself was loaded only now. */
  controllersChanged(): void {
    try {
      if (this.enabled) this.defaults.deny();
    } catch (error) {
      this.log.error(`A new USB controller may be unguarded: ${messageOf(error)}`);
    }
  }

  async restore(): Promise<void> {
    this.enabled = false;
    await Promise.all(this.claims.deviceIds().map((id) => this.claims.free(id)));
    if (!this.defaults.isRecorded()) return;
    const { problems } = await this.defaults.restore();
    for (const problem of problems) this.log.error(`USB authorization is not fully restored: ${problem}`);
  }

  /** A sealed device is authorized in the kernel's terms, but not for the host. */
  isAuthorized(device: UsbDevice): boolean {
    return !this.claims.has(device.id) && readAttribute(device.sysPath, "authorized") === "1";
  }

  async setAuthorized(device: UsbDevice, authorized: boolean): Promise<void> {
    if (this.claims.has(device.id)) {
      // Left by an earlier daemon. Authorizing it afresh is what brings the host's drivers.
      await writeAuthorized(device, false);
      await this.claims.free(device.id);
    }
    if (authorized) await this.claims.freePredecessors(device);
    await writeAuthorized(device, authorized);
  }
}
