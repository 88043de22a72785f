import {
  closeSync,
  constants,
  existsSync,
  fstatSync,
  lstatSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
  write,
} from "node:fs";
import { basename, join, resolve } from "node:path";
import { promisify } from "node:util";
import { deviceGone, errnoOf, Failure, messageOf, orNull } from "../common/failure.ts";
import { withTimeout } from "../common/wait.ts";
import type { Device, DeviceKind } from "../model/device.ts";

/** Binding or unbinding runs a driver's own code, which for a graphics card takes seconds. */
const DRIVER_TIMEOUT_MS = 30_000;

/** Given a plain "utf8", Node would build this object at every read. */
const AS_TEXT = { encoding: "utf8" } as const;
const IF_THERE = { throwIfNoEntry: false } as const;

/** An attribute without its final newline, or null when it cannot be read. */
export function readAttribute(sysPath: string, name: string): string | null {
  return orNull(() => readFileSync(`${sysPath}/${name}`, AS_TEXT).replace(/\n$/, ""));
}

export function requireAttribute(sysPath: string, name: string): string {
  const value = readAttribute(sysPath, name);
  if (value === null) throw new Failure("host_error", `${join(sysPath, name)} cannot be read`);
  return value;
}

/** The last part of where a link such as `driver` points, or null when there is none. */
export function readLinkName(sysPath: string, name: string): string | null {
  const path = `${sysPath}/${name}`;
  // Many links are missing, and an exception costs more than a look.
  return orNull(() => (lstatSync(path, IF_THERE) ? basename(readlinkSync(path)) : null));
}

/** The names in a folder; none when it does not exist. */
export function listFolder(path: string): string[] {
  return orNull(() => readdirSync(path)) ?? [];
}

/** The sysfs paths of the devices of a bus or class. */
export function listDevices(sysRoot: string, subsystem: string): string[] {
  const bus = join(sysRoot, "bus", subsystem, "devices");
  const folder = existsSync(bus) ? bus : join(sysRoot, "class", subsystem);
  return listFolder(folder).flatMap((name) => followLink(folder, name) ?? []);
}

/** Where a link in sysfs leads, at a fraction of the cost of realpath. `folder` must have no link in its own path. */
export function followLink(folder: string, name: string): string | null {
  const target = orNull(() => readlinkSync(`${folder}/${name}`));
  if (target === null) return null;
  // The kernel's links go up and then down. `resolve` would take longer than the system call.
  const [, up, down] = /^((?:\.\.\/)+)([^.].*)$/.exec(target) ?? [];
  if (up === undefined) return resolve(folder, target);
  return [...folder.split("/").slice(0, -up.length / "../".length), down].join("/");
}

const stuckKeys = new Set<string>();

/** For work that a driver can hold up for ever. That blocks one of Node's four threads, so `key` then gets no other. */
export async function unlessStuck<T>(
  key: string,
  start: () => Promise<T>,
  whenLate: string,
  timeoutMs: number = DRIVER_TIMEOUT_MS,
): Promise<T> {
  if (stuckKeys.has(key)) throw new Failure("timeout", whenLate);
  const work = start().finally(() => stuckKeys.delete(key));
  return withTimeout(work, timeoutMs, () => {
    stuckKeys.add(key);
    return new Failure("timeout", whenLate);
  });
}

/** Off the main thread, since the kernel does the work inside the write. */
export async function writeAttribute(sysPath: string, name: string, value: string): Promise<void> {
  const path = join(sysPath, name);
  const start = (): Promise<unknown> => {
    // Opened at once: by the time that a thread is free, the path could lead to another device.
    const fd = openSync(path, constants.O_WRONLY);
    return promisify(write)(fd, value).finally(() => closeSync(fd));
  };
  try {
    await unlessStuck(`${statSync(path).ino} ${value}`, start, `writing to ${path} does not finish`);
  } catch (error) {
    if (error instanceof Failure) throw error;
    throw new Failure("host_error", `cannot write "${value.trim()}" to ${path}: ${errnoOf(error) ?? messageOf(error)}`);
  }
}

/** See `Device.id`. The kernel gives every new sysfs folder a new inode number. */
export function deviceId(kind: DeviceKind, sysPath: string, inode: number = statSync(sysPath).ino): string {
  return `${kind}-${basename(sysPath).replace(/[^A-Za-z0-9-]/g, "_")}-${inode}`;
}

/** False once the device is unplugged, even if another has taken its place. */
export function isPresent(device: Device): boolean {
  const stats = statSync(device.sysPath, IF_THERE);
  return stats !== undefined && device.id.startsWith(deviceId(device.kind, device.sysPath, stats.ino));
}

export function requirePresent(device: Device): void {
  if (!isPresent(device)) throw deviceGone(device);
}

/** Runs `work` with a path that leads to this very device or nowhere, whatever is plugged in meanwhile. */
export async function withPinnedPath<T>(device: Device, work: (sysPath: string) => Promise<T>): Promise<T> {
  const folder = orNull(() => openSync(device.sysPath, constants.O_RDONLY | constants.O_DIRECTORY));
  if (folder === null) throw deviceGone(device);
  try {
    if (!device.id.startsWith(deviceId(device.kind, device.sysPath, fstatSync(folder).ino))) throw deviceGone(device);
    return await work(`/proc/self/fd/${folder}`);
  } catch (error) {
    throw isPresent(device) ? error : deviceGone(device);
  } finally {
    closeSync(folder);
  }
}
