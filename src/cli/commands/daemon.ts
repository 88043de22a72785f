import { setFlagsFromString } from "node:v8";
import { messageOf } from "../../common/failure.ts";
import { Daemon } from "../../daemon/daemon.ts";
import { openJsonLog, openLog } from "../../daemon/log.ts";

const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface DaemonFlags {
  config: string;
  attachConnected?: boolean;
  debug?: boolean;
  logJson?: boolean;
}

/** Runs until a signal ends it. */
export async function daemon({ config, attachConnected = false, debug, logJson }: DaemonFlags): Promise<number> {
  // The optimizing compiler would cost 4 MiB, and nothing here runs long enough to gain by it.
  setFlagsFromString("--no-opt");
  const log = logJson ? await openJsonLog({ debug }) : openLog({ debug });
  const starting = Daemon.start({ configPath: config, attachConnected, log });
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
