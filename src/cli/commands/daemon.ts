// Listening on a socket loads this. Once V8's flags have changed, Node would have to compile it from its source.
import "node:cluster";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { messageOf } from "../../common/failure.ts";
import { Daemon } from "../../daemon/daemon.ts";
import { openJsonLog, openLog } from "../../daemon/log.ts";
import { libcFunction } from "../../linux/libc.ts";
import type { Values } from "../parser/syntax.ts";

const LONGEST_TIMER_MS = 2 ** 31 - 1;
const QUIET_MS = 10_000;

const mallocTrim = libcFunction("int malloc_trim(size_t)");

/** V8 is tuned for code that runs often. Here the same code runs once in a long while, and must be quick then. */
const V8_FLAGS = [
  // The two compilers would cost 4 MiB, and nothing runs long enough to gain by them.
  "--no-opt",
  "--no-sparkplug",
  // Keep the code of a plug compiled, however long ago the last one was.
  "--no-flush-bytecode",
  // Let a function learn the shapes of its objects from its first call, and not only once it has run often.
  "--no-lazy-feedback-allocation",
  // Otherwise the collector can wake every 8 s for good, to see whether the time has come to shrink the heap.
  "--optimize-for-size",
  // Let `freeMemory` collect garbage, and free the pages that this leaves half empty.
  "--expose-gc",
  "--compact-on-every-full-gc",
];

/** Runs until a signal ends it. */
export async function daemon(values: Values): Promise<number> {
  if (values.config === undefined && process.getuid?.() !== 0) return (await import("./getting-started.ts")).preview();
  for (const flag of V8_FLAGS) setFlagsFromString(flag);
  const log = await (values["log-json"] ? openJsonLog : openLog)({ debug: Boolean(values.debug) });
  const starting = Daemon.start({
    configPath: values.config,
    attachConnected: Boolean(values["attach-connected"]),
    log,
  });
  process.on("SIGHUP", () => void starting.then((started) => started.requestReload()).catch(() => {}));
  const ending = new Promise<string>((resolve) => process.once("SIGTERM", resolve).once("SIGINT", resolve));
  // With no udev, VM or API there may be nothing else to wait on until a reload.
  setInterval(() => {}, LONGEST_TIMER_MS);
  try {
    const running = await starting;
    const quiet = setTimeout(freeMemory, QUIET_MS).unref();
    running.subscribe(() => quiet.refresh());
    log.info(`Stopping on ${await ending}; devices stay where they are`);
    await running.stop();
    return 0;
  } catch (error) {
    for (const line of messageOf(error).split("\n")) log.error(line);
    return 1;
  }
}

/** V8 collects garbage only while a program allocates, so an idle daemon would keep what its last work left. */
function freeMemory(): void {
  // Only a context that is made after `--expose-gc` was set has this function.
  runInNewContext("globalThis.gc?.()");
  try {
    mallocTrim(0);
  } catch {
    // Only glibc has this function, and only glibc keeps the memory that it has freed.
  }
}
