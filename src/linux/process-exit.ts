import { errnoOf } from "../common/failure.ts";
import { libcFunction } from "./libc.ts";
import { type Watch, watchOwned } from "./poll.ts";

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
