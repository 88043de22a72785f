import { statSync } from "node:fs";
import { readAttribute } from "../linux/sysfs.ts";

/** Among the fields of /proc/PID/stat that follow the program's name. */
const START_TIME_FIELD = 19;

/** One run of a VM, from a start or restore to its end. */
export interface VmRun {
  /** Differs for each run, and is the same for a restarted daemon. */
  id: string;
  /** The process that most likely has the VM's devices open, if the back end knows one. */
  pid?: number;
  /** Whether this process is the VM's. Null when the back end cannot tell. */
  owns(pid: number): boolean | null;
}

/** For a hypervisor that listens on a socket. `pid` is 0 when its process cannot be seen from here. */
export function runOfListener(pid: number, socket: string): VmRun {
  const startTime = readAttribute(`/proc/${pid}`, "stat")?.split(") ").at(-1)?.split(" ")[START_TIME_FIELD];
  // init listens for a VM that it starts on demand, and outlives it.
  const id = startTime !== undefined && pid !== 1 ? `${pid}-${startTime}` : `socket-${creationTime(socket)}`;
  // Another process may be the VM's too: the listener can be its launcher, its parent or a proxy.
  return { id, pid: pid || undefined, owns: (other) => (other === pid ? true : null) };
}

function creationTime(socket: string): number {
  try {
    return statSync(socket).mtimeMs;
  } catch {
    return 0;
  }
}
