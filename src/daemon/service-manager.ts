import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { notify } from "../linux/systemd/notify.ts";

/** Does nothing when systemd did not start this process. "READY" also ends a reload, whether or not that worked. */
export function tellSystemd(state: "READY" | "RELOADING" | "STOPPING" | "WATCHDOG", log: Log): void {
  const time = state === "RELOADING" ? [`MONOTONIC_USEC=${process.hrtime.bigint() / 1000n}`] : [];
  try {
    notify([`${state}=1`, ...time]);
  } catch (error) {
    log.warn(`Cannot send ${state}=1 to the service manager: ${messageOf(error)}`);
  }
}

/** Unless there is no watchdog, or it is that of a process that started this one. */
export function feedWatchdog(log: Log): void {
  const { WATCHDOG_USEC, WATCHDOG_PID = process.pid } = process.env;
  const timeoutMs = Number(WATCHDOG_PID) === process.pid ? Number(WATCHDOG_USEC) / 1000 : 0;
  if (timeoutMs > 0) setInterval(() => tellSystemd("WATCHDOG", log), timeoutMs / 2).unref();
}
