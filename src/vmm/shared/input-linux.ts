// What the back ends that use QEMU's input-linux must know about it.
//
// When its device is unplugged, an input-linux object closes its descriptor but keeps the number. Deleting the object
// would close that number again, and by then it may be a disk's or a monitor's. So such an object is never deleted.
import { closeSync, constants, openSync } from "node:fs";
import { errnoOf, InUseByProgram, orNull } from "../../common/failure.ts";
import { libcFunction } from "../../linux/libc.ts";
import { deviceId } from "../../linux/sysfs.ts";
import type { EvdevDevice } from "../../model/device.ts";

const EVIOCGRAB = 0x40044590;

const ioctl = libcFunction("int ioctl(int, unsigned long, long)");

/** QEMU ignores a failed grab, and the guest would get no keys. Any other trouble is left for QEMU to report. */
export function requireUngrabbed({ node, label }: EvdevDevice): void {
  let fd: number | undefined;
  try {
    fd = openSync(node, constants.O_RDONLY | constants.O_NONBLOCK);
    ioctl(fd, EVIOCGRAB, 1);
  } catch (error) {
    if (errnoOf(error) !== "EBUSY") return;
    throw new InUseByProgram(
      `another program has grabbed ${label}; for a key remapper, match its virtual device instead`,
    );
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** The hotkey of an object with `grab_all` also switches all objects that lack it, such as a mouse's. */
export function hasHotkey(device: EvdevDevice): boolean {
  return device.properties.ID_INPUT_KEYBOARD === "1";
}

/** Asks the kernel about the device whose id ends `handle`, since udev reports an unplug later than QEMU sees it. */
export function isStillPlugged(handle: string): boolean {
  const [id, sysName] = /evdev-(event\d+)-\w+$/.exec(handle) ?? [];
  return orNull(() => deviceId("evdev", `/sys/class/input/${sysName}`)) === id;
}

/** The arguments of a `qom-set` that keeps hotkeys away from the stale descriptor of an unplugged device's object. */
export function retirement(objectId: string): { path: string; property: string; value: boolean } {
  return { path: `/objects/${objectId}`, property: "grab_all", value: true };
}
