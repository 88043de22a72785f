import { setFlagsFromString } from "node:v8";
import { messageOf } from "../../common/failure.ts";
import { findConfig } from "../../config/locate.ts";
import { Daemon } from "../../daemon/daemon.ts";
import { openJsonLog, openLog } from "../../daemon/log.ts";

const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** V8 is tuned for code that runs often. Here the same code runs once in a long while, and must be quick then. */
const V8_FLAGS = [
  // The optimizing compiler would cost 4 MiB, and nothing runs long enough to gain by it.
  "--no-opt",
  // Keep the bytecode and type feedback from one plug for the next.
  "--no-lazy-feedback-allocation",
  "--no-flush-bytecode",
  // Otherwise the collector can wake every 8 s for good, to see whether the time has come to shrink the heap.
  "--optimize-for-size",
];

export interface DaemonFlags {
  config?: string;
  attachConnected?: boolean;
  debug?: boolean;
  logJson?: boolean;
}

/** Runs until a signal ends it. */
export async function daemon({ config, attachConnected = false, debug, logJson }: DaemonFlags): Promise<number> {
  const configPath = config ?? findConfig();
  if (config === undefined && process.getuid?.() !== 0) return (await import("./preview.ts")).preview();
  for (const flag of V8_FLAGS) setFlagsFromString(flag);
  const log = logJson ? await openJsonLog({ debug }) : openLog({ debug });
  const starting = Daemon.start({ configPath, attachConnected, log });
  process.on("SIGHUP", () => void starting.then((started) => started.requestReload()).catch(() => {}));
  const ending = new Promise<string>((resolve) => process.once("SIGTERM", resolve).once("SIGINT", resolve));
  // With no udev, VM or API there may be nothing else to wait on until a reload.
  setInterval(() => {}, LONGEST_TIMER_MS);
  try {
    const running = await starting;
    log.info(`Stopping on ${await ending}; devices stay where they are`);
    await running.stop();
    return 0;
  } catch (error) {
    for (const line of messageOf(error).split("\n")) log.error(line);
    return 1;
  }
}
