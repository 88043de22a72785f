import { closeSync } from "node:fs";
import { errnoOf } from "../common/failure.ts";
import { libcFunction } from "./libc.ts";
import { watchReadable } from "./poll.ts";

/** The same on every architecture. glibc has had a function for it only since 2.36. */
const SYS_PIDFD_OPEN = 434;

const syscall = libcFunction("long syscall(long, long, long)");

export interface ExitWatch {
  close(): void;
}

/** Calls `exited` once when any process ends, or soon if it has already. Throws before Linux 5.3. */
export function watchExit(pid: number, exited: () => void): ExitWatch {
  let pidfd: number;
  try {
    pidfd = syscall(SYS_PIDFD_OPEN, pid, 0);
  } catch (error) {
    if (errnoOf(error) !== "ESRCH") throw error;
    const soon = setImmediate(exited);
    return { close: () => clearImmediate(soon) };
  }
  let open = true;
  const close = (): void => {
    watch.close();
    if (open) closeSync(pidfd);
    open = false;
  };
  const watch = watchReadable(pidfd, () => {
    close();
    exited();
  });
  return { close };
}
