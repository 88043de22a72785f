// What the entries of ours in a saved or migrating domain may open.
import { closeSync, constants, existsSync, openSync, writeSync } from "node:fs";
import { Failure, messageOf } from "../../../common/failure.ts";
import { Timer } from "../../../common/timer.ts";
import { isLinkTo, linkFor } from "../../../devices/links.ts";
import { closeOnError, ioctl } from "../../../linux/libc.ts";
import { deviceId, listFolder, readAttribute } from "../../../linux/sysfs.ts";
import type { BlockDevice, Device, EvdevDevice } from "../../../model/device.ts";
import type { SavedEntry } from "../../hypervisor.ts";
import { ALIAS_PREFIX, aliasOf, fingerprintOf } from "./device-xml.ts";

// From linux/uinput.h.
const USER_DEV_BYTES = 1116;
const UI_DEV_CREATE = 0x5501;
const UI_GET_SYSNAME_64 = 0x8040552c;
/** For libvirt to run its other hooks and start QEMU. */
const PLACEHOLDER_MS = 120_000;
/** Among the numbers in a disk's `stat`. */
const SECTORS_WRITTEN = 6;

let placeholder: { device: EvdevDevice; fd: number } | undefined;
const expiry = new Timer();

/** `devices` are those that `vm` is meant to have. */
export function renew(vm: string, { alias, source }: SavedEntry, devices: readonly Device[]): SavedEntry | null {
  for (const device of devices) {
    // A link goes when its device has been in another VM.
    const isIts =
      device.kind === "usb"
        ? source === `${device.bus}:${device.devnum}`
        : isLinkTo(source, device) && existsSync(source);
    if (isIts) return { alias, source };
  }
  const [disk, twin] = devices.filter((device) => device.kind === "block").filter((one) => isUnchanged(one, alias));
  if (disk && !twin) return { alias: aliasOf(disk), source: linkFor(disk, vm) };
  if (!alias.startsWith(`${ALIAS_PREFIX}evdev-`)) return null;
  const device = placeholderInput();
  const unique = Math.random().toString(36).slice(2);
  return { alias: `${ALIAS_PREFIX}evdev-${device.sysName}-${unique}-gone`, source: linkFor(device, vm) };
}

/** The guest remembers a part of its disk, so it may go on only with that very disk, which the host has not written to. */
function isUnchanged(disk: BlockDevice, alias: string): boolean {
  return (
    alias.endsWith(fingerprintOf(disk)) &&
    readAttribute(disk.sysPath, "stat")?.trim().split(/\s+/)[SECTORS_WRITTEN] === "0"
  );
}

/** QEMU starts only if each input-linux object has an input device to open. This one has no keys, and soon goes. */
function placeholderInput(): EvdevDevice {
  try {
    placeholder ??= createInput();
  } catch (error) {
    throw new Failure("host_error", `cannot stand in for an input device: ${messageOf(error)}; load the uinput module`);
  }
  const { device, fd } = placeholder;
  expiry.set(PLACEHOLDER_MS, () => {
    placeholder = undefined;
    closeSync(fd);
  });
  return device;
}

function createInput(): { device: EvdevDevice; fd: number } {
  const fd = openSync("/dev/uinput", constants.O_WRONLY);
  return closeOnError(fd, () => {
    const label = "vhotplug placeholder";
    const [description, name] = [Buffer.alloc(USER_DEV_BYTES), Buffer.alloc(64)];
    description.write(label);
    writeSync(fd, description);
    ioctl(fd, UI_DEV_CREATE, null);
    ioctl(fd, UI_GET_SYSNAME_64, name);
    const folder = `/sys/devices/virtual/input/${name.toString("latin1", 0, name.indexOf(0))}`;
    const sysName = listFolder(folder).find((entry) => entry.startsWith("event"));
    const sysPath = `${folder}/${sysName}`;
    const device = {
      kind: "evdev",
      id: deviceId("evdev", sysPath),
      label,
      sysName,
      sysPath,
      node: `/dev/input/${sysName}`,
    };
    return { device: device as EvdevDevice, fd };
  });
}
