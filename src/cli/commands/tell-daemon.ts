import { Failure } from "../../common/failure.ts";
import { askDaemon, type DaemonCommand } from "../../daemon/command-socket.ts";
import { openLog } from "../../daemon/log.ts";
import { daemonOf } from "../../daemon/start/locks.ts";
import { DEFAULT_RUNTIME_DIR } from "../../model/config.ts";

/** Fails if the daemon refuses. The unit's `ExecReload` runs `reload`, and a removal of the package `release`. */
export async function tellDaemon(command: DaemonCommand, options: { pid?: string }): Promise<number> {
  const pid = options.pid ? Number(options.pid) : daemonOf(DEFAULT_RUNTIME_DIR);
  if (pid === null) {
    throw new Failure("not_found", `found no daemon in ${DEFAULT_RUNTIME_DIR}; use sudo, or name one with --pid`);
  }
  const outcome = await askDaemon(command, pid);
  if (outcome === null) throw new Failure("not_found", `no daemon answers at pid ${pid}`);
  if ("error" in outcome) throw new Failure("config_error", outcome.error);
  const log = openLog();
  for (const warning of outcome.warnings) log.warn(warning);
  return 0;
}
