import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";

export interface ServiceManager {
  /** Call after the start, and after every reload whether or not it worked. */
  ready(): void;
  reloading(): void;
  stopping(): void;
}

/** Keeps systemd informed and feeds its watchdog. Does nothing when the daemon was started in another way. */
export async function serviceManager(log: Log): Promise<ServiceManager> {
  const notify = process.env.NOTIFY_SOCKET ? (await import("../linux/notify.ts")).notify : null;
  const tell = (...lines: string[]): void => {
    try {
      notify?.(lines);
    } catch (error) {
      log.warn(`Cannot send ${lines[0]} to the service manager: ${messageOf(error)}`);
    }
  };

  const timeoutMs = watchdogTimeoutMs();
  if (notify && timeoutMs > 0) setInterval(() => tell("WATCHDOG=1"), timeoutMs / 2).unref();

  return {
    ready: () => tell("READY=1"),
    reloading: () => tell("RELOADING=1", `MONOTONIC_USEC=${process.hrtime.bigint() / 1000n}`),
    stopping: () => tell("STOPPING=1"),
  };
}

/** 0 when there is no watchdog, or when it is that of a process that started this one. */
function watchdogTimeoutMs(): number {
  const { WATCHDOG_USEC, WATCHDOG_PID = process.pid } = process.env;
  return Number(WATCHDOG_PID) === process.pid ? Number(WATCHDOG_USEC) / 1000 || 0 : 0;
}
