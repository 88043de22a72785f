// Hypervisors save the path of a disk or an input device, and open it again at a restore or a guest's reboot. By then
// /dev/sda may be another disk, so they are given a link that leads to one plug of one device, or nowhere.
import { chmodSync, mkdirSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { errnoOf, Failure, messageOf, orNull } from "../common/failure.ts";
import { listFolder, requirePresent } from "../linux/sysfs.ts";
import type { BlockDevice, Device, EvdevDevice } from "../model/device.ts";

/** Not `runtimeDir`, which a hypervisor's user may be unable to enter. */
const FOLDER = join(process.env.VHOTPLUG_LINK_DIR || "/dev/vhotplug", ".");
/** DEVICE.VM.BOOT, since device ids repeat from one boot to the next. */
const NAME = /^((?:block|evdev)-[\w-]+)\.([\w-]*)\.([\da-f-]{36})$/;

let bootId: string | undefined;

/** Makes the link by which `vm` is to open the device, and returns its path. */
export function linkFor(device: BlockDevice | EvdevDevice, vm: string): string {
  requirePresent(device);
  const path = join(FOLDER, `${device.id}.${spell(vm)}.${thisBoot()}`);
  try {
    if (mkdirSync(FOLDER, { recursive: true }) !== undefined) chmodSync(FOLDER, 0o755);
    revokeLinks(device, vm);
    symlinkSync(targetOf(device), path);
  } catch (error) {
    if (errnoOf(error) === "EEXIST") return path;
    const fix = "let the daemon write there, or set VHOTPLUG_LINK_DIR to another folder";
    throw new Failure("host_error", `cannot create ${path}: ${errnoOf(error) ?? messageOf(error)}; ${fix}`);
  }
  return path;
}

/** Keeps a VM that was saved with the device from getting it back, now that it goes to `newVm`. */
export function revokeLinks(device: Device, newVm: string): void {
  if (device.kind !== "block" && device.kind !== "evdev") return;
  removeWhere((id, vm) => id === device.id && vm !== spell(newVm));
}

/** Tidies up. A link that cannot be removed leads nowhere already. */
export function removeLinksOf(isGone: (deviceId: string) => boolean): void {
  orNull(() => removeWhere((id, _vm, boot) => isGone(id) || boot !== thisBoot()));
}

/** Also true for a link that no longer exists. */
export function isLink(path: string): boolean {
  return dirname(path) === FOLDER && NAME.test(basename(path));
}

export function isLinkTo(path: string, device: Device): boolean {
  const [, id, , boot] = NAME.exec(basename(path)) ?? [];
  return id === device.id && boot === thisBoot();
}

/** A path that stops leading anywhere when the device leaves, even while the daemon is stopped. */
function targetOf(device: BlockDevice | EvdevDevice): string {
  // The kernel never reuses a disk's sequence number, and udev removes this link with the disk.
  const numbered = device.kind === "block" && device.links?.split(" ").find((link) => link.includes("/by-diskseq/"));
  if (numbered) return numbered;
  // This goes into the device's sysfs folder and out again, so it works only while that folder exists. An input
  // device's folder has a number that is never reused. libvirt gives QEMU only nodes whose path starts with /dev/.
  const wayOut = device.sysPath.replace(/[^/]+/g, "..");
  return `/dev/..${device.sysPath}${wayOut}${device.node}`;
}

function removeWhere(matches: (deviceId: string, vm: string, boot: string) => boolean): void {
  for (const name of listFolder(FOLDER)) {
    const [, id, vm = "", boot = ""] = NAME.exec(name) ?? [];
    if (id !== undefined && matches(id, vm, boot)) rmSync(join(FOLDER, name), { force: true });
  }
}

/** In characters that mean nothing to a shell or to a hypervisor's option parser. */
function spell(vm: string): string {
  return vm.replace(/[^A-Za-z0-9-]/g, (character) => `_${character.charCodeAt(0).toString(16)}_`);
}

function thisBoot(): string {
  bootId ??= readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim();
  return bootId;
}
