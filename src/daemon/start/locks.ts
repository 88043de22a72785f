import { mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { Failure, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { type FileLock, type LockHolder, lockHolder, tryLock } from "../../linux/file-lock.ts";
import { readAttribute } from "../../linux/sysfs.ts";

/** USB authorization is a setting of the whole machine, so its lock is in no `runtimeDir`. */
const USB_LOCK = "/run/vhotplug-usb.lock";
const CONTROLS_USB = "controls USB authorization on this machine";

const lockIn = (runtimeDir: string): string => join(runtimeDir, "daemon.lock");

/** The pid of the daemon that uses this `runtimeDir`. Not for a process that has the lock itself. */
export function daemonOf(runtimeDir: string): number | null {
  return lockHolder(lockIn(runtimeDir))?.pid || null;
}

/** Keeps two daemons, or a daemon and `vhotplug restore`, from undoing each other's work. Refusals are `in_use`. */
export class Locks {
  private usb: FileLock | null = null;

  constructor(private readonly log: Log) {}

  /** Holds until the process ends. */
  lockRuntimeDir(runtimeDir: string): void {
    this.lock(lockIn(runtimeDir), `uses the runtimeDir ${runtimeDir}`);
  }

  lockUsb(): void {
    this.usb ??= this.lock(USB_LOCK, CONTROLS_USB);
  }

  unlockUsb(): void {
    this.usb?.release();
    this.usb = null;
  }

  /** For a daemon without authorization, which could let in the devices that another has blocked. */
  requireNoOtherUsbGuard(): void {
    const holder = this.usb ? null : lockHolder(USB_LOCK);
    if (holder) throw refusal(holder, CONTROLS_USB);
  }

  private lock(path: string, what: string): FileLock | null {
    let result: FileLock | LockHolder;
    try {
      mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      result = tryLock(path);
    } catch (error) {
      // Nobody holds a lock that cannot even be created, and giving up would leave USB open.
      this.log.warn(`Cannot lock ${path}, so a second daemon would not be refused: ${messageOf(error)}`);
      return null;
    }
    if ("pid" in result) throw refusal(result, what);
    return result;
  }
}

function refusal({ pid }: LockHolder, what: string): Failure {
  const command = readAttribute(`/proc/${pid}`, "cmdline")?.replaceAll("\0", " ").trim();
  const who = pid > 0 ? `pid ${pid}${command ? `: ${command}` : ""}` : "in another PID namespace";
  return new Failure("in_use", `another vhotplug (${who}) already ${what}; stop it first`);
}
