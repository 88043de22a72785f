import { errnoOf } from "../common/failure.ts";
import { libcFunction } from "./libc.ts";
import { type Watch, watchOwned } from "./poll.ts";
import { readAttribute } from "./sysfs.ts";

/** Among the fields of /proc/PID/stat that follow the program's name. */
const START_TIME_FIELD = 19;
/** The same on every architecture. glibc has had a function for it only since 2.36. */
const SYS_PIDFD_OPEN = 434;

const syscall = libcFunction("long syscall(long, long, long)");

/** Calls `exited` once when any process ends, or soon if it has already. Throws before Linux 5.3. */
export function watchExit(pid: number, exited: () => void): Watch {
  let pidfd: number;
  try {
    pidfd = syscall(SYS_PIDFD_OPEN, pid, 0);
  } catch (error) {
    if (errnoOf(error) !== "ESRCH") throw error;
    const soon = setImmediate(exited);
    return { close: () => clearImmediate(soon) };
  }
  const watch = watchOwned(pidfd, () => {
    watch.close();
    exited();
  });
  return watch;
}

/** With its pid, this names a process for good. Undefined if there is no such process. */
export function startTimeOf(pid: number): string | undefined {
  return readAttribute(`/proc/${pid}`, "stat")?.split(") ").at(-1)?.split(" ")[START_TIME_FIELD];
}
