// Which processes have a device open. It reads /proc, and never opens the device itself.
// Seeing other users' processes takes CAP_SYS_PTRACE and CAP_DAC_READ_SEARCH; those that stay hidden are left out.
import { constants, readlinkSync } from "node:fs";
import { errnoOf, orNull } from "../common/failure.ts";
import { libcFunction } from "./libc.ts";
import { listFolder, readAttribute } from "./sysfs.ts";

const AT_FDCWD = -100;
/** Answers from the kernel's cache, so that somebody's file on a dead NFS or FUSE mount cannot block the daemon. */
const AT_STATX_DONT_SYNC = 0x4000;
/** STATX_TYPE, STATX_NLINK and STATX_INO. */
const WANTED_FIELDS = 0x1 | 0x4 | 0x100;
/** Offsets in `struct statx`, which is the same on every architecture. */
const FIELD = { links: 16, mode: 28, inode: 32, deviceNumber: 128, fileSystem: 136 };
/** The kernel gives the first PID namespace a fixed number. */
const FIRST_PID_NAMESPACE = "pid:[4026531836]";

const statx = libcFunction("int statx(int, const char *, int, unsigned int, void *)");
const status = Buffer.alloc(256);

export interface Opener {
  pid: number;
  /** The kernel's name for the process, at most 15 characters. The process chooses it. */
  program: string;
}

/**
 * The other processes that have each of `nodes` open, in one pass over /proc, or over `pids` alone. A node that nobody
 * has open gets no entry. Devices are compared by number, so another name for one, as in a container, counts too.
 */
export function openersOf(nodes: readonly string[], pids?: readonly number[]): Map<string, Opener[]> {
  const found = new Map<string, Opener[]>();
  const wanted = nodes.map((node) => ({ node, key: fileKey(node) })).filter(({ key }) => key !== null);
  if (wanted.length === 0) return found;
  const keys = new Set(wanted.map(({ key }) => key));
  for (const pid of pids ?? otherProcesses()) {
    const open = openAmong(pid, keys);
    for (const { node, key } of wanted) {
      if (open.has(key)) found.set(node, [...(found.get(node) ?? []), { pid, program: programOf(pid) }]);
    }
  }
  return found;
}

/** Starts with the highest descriptor, which is most often the one that a VM has just been given. */
function openAmong(pid: number, keys: ReadonlySet<string | null>): Set<string | null> {
  const open = new Set<string | null>();
  for (const fd of Int32Array.from(listFolder(`/proc/${pid}/fd`), Number)
    .sort()
    .reverse()) {
    const key = fileKey(`/proc/${pid}/fd/${fd}`);
    if (keys.has(key) && open.add(key).size === keys.size) break;
  }
  return open;
}

/** False in a container or without the rights, where it proves nothing that `openersOf` finds nobody. */
export function seesEveryProcess(): boolean {
  // Unlike this process's own link, init's is missing when /proc is mounted to hide other users.
  if (orNull(() => readlinkSync("/proc/1/ns/pid")) !== FIRST_PID_NAMESPACE) return false;
  return !otherProcesses().some(isHidden);
}

/** Such as `adb (pid 812)`. */
export function describeOpener({ pid, program }: Opener): string {
  return `${program} (pid ${pid})`;
}

function otherProcesses(): number[] {
  return listFolder("/proc")
    .map(Number)
    .filter((pid) => Number.isInteger(pid) && pid !== process.pid);
}

function isHidden(pid: number): boolean {
  try {
    readlinkSync(`/proc/${pid}/cwd`);
    return false;
  } catch (error) {
    // The kernel also refuses for a process that ends at this moment.
    return errnoOf(error) === "EACCES" && readAttribute(`/proc/${pid}`, "comm") !== null;
  }
}

export function programOf(pid: number): string {
  const name = readAttribute(`/proc/${pid}`, "comm") || "a program";
  // This runs after each attach, and a Unicode class takes long to compile.
  return /^[ -~]*$/.test(name) ? name : name.replace(/\p{C}/gu, "?");
}

/** Equal for two paths that lead to the same device, or to the same ordinary file. Null if there is none. */
function fileKey(path: string): string | null {
  if (orNull(() => statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, WANTED_FIELDS, status)) === null) return null;
  const type = status.readUInt16LE(FIELD.mode) & constants.S_IFMT;
  const field = (offset: number): bigint => status.readBigUInt64LE(offset);
  if (type === constants.S_IFBLK) return `block ${field(FIELD.deviceNumber)}`;
  if (type !== constants.S_IFCHR) return `file ${field(FIELD.fileSystem)} ${field(FIELD.inode)}`;
  // An unplugged USB or input device loses its node, and its number is reused even while it is still open.
  return status.readUInt32LE(FIELD.links) === 0 ? null : `character ${field(FIELD.deviceNumber)}`;
}
