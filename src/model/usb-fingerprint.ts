export const CONNECT_TYPES = ["hotplug", "hardwired", "not used", "unknown"] as const;

/** A SHA-256 digest in base64. */
export const HASH_SHAPE: RegExp = /^[A-Za-z0-9+/]{43}=$/;

/** The facts by which USBGuard knows a device, with the values that it has. They take further reads from sysfs. */
export interface UsbFingerprint {
  hash: string;
  /** The hash of the hub, or root hub, that it is plugged into. */
  parentHash: string;
  /** What the firmware says of its port: one of `CONNECT_TYPES`. */
  connectType: string;
  /** Its own strings, which udev has not cleaned up. Empty if it has none. */
  name: string;
  serial: string;
}
