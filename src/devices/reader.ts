import type { Log } from "../common/log.ts";
import type { UdevFilter, UdevRecord } from "../linux/udev.ts";
import type { Settings } from "../model/config.ts";
import type { Device } from "../model/device.ts";
import type { Policy } from "../policy/policy.ts";

/** What the host needs to know of a config. */
export interface HostConfig extends Settings {
  policy: Pick<Policy, "usesDriverPath" | "usesFingerprint" | "usesInput" | "usesUsbInput" | "mayDenyByDriver">;
}

export interface ReadContext {
  /** Null when there is none, as for `vhotplug init`. */
  config: HostConfig | null;
  log: Log;
  /** Another device's record, such as a parent's; null when it is gone. */
  lookUp(sysPath: string): UdevRecord | null;
}

/** How one kind of device is found on the host. */
export interface DeviceReader<D extends Device = Device> extends UdevFilter {
  /** Its facts stay the same until it is unplugged or the config changes, so later events need not read it again. */
  constant?: boolean;
  /** False for a path that cannot be a device of this kind, which spares asking udev about it. */
  accepts?(sysPath: string): boolean;
  /** True when no rule could be for the device at this path, and `read` would leave it out. */
  ignores?(sysPath: string, context: ReadContext): boolean;
  /** True when the record describes an earlier device in this place. The event for the current one is still to come. */
  outdated?(record: UdevRecord): boolean;
  /** Null for a record that is not a device of this kind. Throws while facts are missing; it is then tried again. */
  read(record: UdevRecord, context: ReadContext): D | null | Promise<D | null>;
  /** The sysfs path of a device whose facts include this one's, so that it is read again when this one changes. */
  partOf?(record: UdevRecord): string | null;
  /** The sysfs paths of devices that are decided together with this one. For a reader that is synchronous. */
  companions?(device: D): string[];
}
