// Record locks, as in fcntl(2). The kernel ends one when its process ends, and no child inherits it.
// A process also loses the lock when it closes any descriptor of that file, so it must not open the file twice.
import { closeSync, constants, openSync } from "node:fs";
import { errnoOf, orNull } from "../common/failure.ts";
import { closeAfter, closeOnError, libcFunction } from "./libc.ts";

const F_GETLK = 5;
const F_SETLK = 6;
const F_WRLCK = 1;
const F_UNLCK = 2;
/** The layout of `struct flock` on x86_64 and aarch64. */
const FLOCK_BYTES = 32;
const PID_OFFSET = 24;

const fcntl = libcFunction("int fcntl(int, int, void *)");

export interface FileLock {
  release(): void;
}

export interface LockHolder {
  /** 0 when it is in a PID namespace that this process cannot see. */
  pid: number;
}

/** Takes the lock, or says who has it. The file stays empty, so a full disk is no obstacle. */
export function tryLock(path: string): FileLock | LockHolder {
  // Private, since whoever can open the file can lock it.
  const fd = openSync(path, constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW, 0o600);
  const holder = closeOnError(fd, () => lockOrFindHolder(fd));
  if (holder === null) return { release: () => closeSync(fd) };
  closeSync(fd);
  return holder;
}

/** Null when nobody has the lock, or when this user may not know. */
export function lockHolder(path: string): LockHolder | null {
  const fd = orNull(() => openSync(path, constants.O_RDWR | constants.O_NOFOLLOW));
  return fd === null ? null : closeAfter(fd, holderOf);
}

function wholeFile(): Buffer {
  const lock = Buffer.alloc(FLOCK_BYTES);
  lock.writeInt16LE(F_WRLCK);
  return lock;
}

function lockOrFindHolder(fd: number): LockHolder | null {
  try {
    fcntl(fd, F_SETLK, wholeFile());
    return null;
  } catch (error) {
    if (errnoOf(error) !== "EAGAIN" && errnoOf(error) !== "EACCES") throw error;
    // The holder may have ended meanwhile.
    return holderOf(fd) ?? lockOrFindHolder(fd);
  }
}

function holderOf(fd: number): LockHolder | null {
  const lock = wholeFile();
  fcntl(fd, F_GETLK, lock);
  return lock.readInt16LE() === F_UNLCK ? null : { pid: lock.readInt32LE(PID_OFFSET) };
}
