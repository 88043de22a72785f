import { closeSync, readdirSync, readlinkSync, statSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { CLOEXEC, libcFunction } from "../../linux/libc.ts";
import { readAttribute } from "../../linux/sysfs.ts";

const AF_UNIX = 1;
const SOCK_SEQPACKET = 5;
const SOCK_NONBLOCK = 0x800;
const SOL_SOCKET = 1;
const SO_PEERCRED = 17;
const MAX_SOCKET_PATH_BYTES = 107;
/** Of the fields of /proc/PID/stat that follow the program's name. */
const START_TIME_FIELD = 19;

const socket = libcFunction("int socket(int, int, int)");
const connect = libcFunction("int connect(int, void *, unsigned int)");
const getsockopt = libcFunction("int getsockopt(int, int, int, void *, void *)");

export interface CrosvmProcess {
  /** 0 when it is in a PID namespace that this process cannot see. */
  pid: number;
  /** Differs for every start of the VM. */
  run: string;
}

/** Asks the kernel who listens on a control socket, and sends nothing. Throws what connect(2) does. */
export function listenerOf(path: string): CrosvmProcess {
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) throw new Error("the path is too long for a Unix socket");
  const address = Buffer.concat([Buffer.from(Uint16Array.of(AF_UNIX).buffer), Buffer.from(`${path}\0`)]);
  const credentials = new Uint32Array(3);
  const fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | CLOEXEC, 0);
  try {
    connect(fd, address, address.length);
    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, credentials, Uint32Array.of(credentials.byteLength));
  } finally {
    closeSync(fd);
  }
  const pid = credentials[0] as number;
  const startTime = readAttribute(`/proc/${pid}`, "stat")?.split(") ").at(-1)?.split(" ")[START_TIME_FIELD];
  return { pid, run: `${pid}-${startTime ?? statSync(path).mtimeMs}` };
}

/** The values of a repeatable option on its command line, such as `--vfio`. */
export async function optionValues({ pid }: CrosvmProcess, option: string): Promise<string[]> {
  const words = (await readFile(`/proc/${pid}/cmdline`, "utf8").catch(() => "")).split("\0");
  return words.filter((_word, position) => words[position - 1] === option);
}

/** What it and its sandboxed device processes have open, or null when that cannot be seen. */
export function openFiles({ pid }: CrosvmProcess): Set<string> | null {
  try {
    const children = readAttribute(`/proc/${pid}/task/${pid}`, "children")?.match(/\d+/g) ?? [];
    const paths = [pid, ...children].flatMap((each) =>
      readdirSync(`/proc/${each}/fd`).flatMap((fd) => targetOf(`/proc/${each}/fd/${fd}`)),
    );
    return paths.length > 0 ? new Set(paths) : null;
  } catch {
    return null;
  }
}

function targetOf(link: string): string[] {
  try {
    return [readlinkSync(link)];
  } catch {
    return [];
  }
}
