import { Failure } from "../../common/failure.ts";
import { daemonOf } from "../../daemon/locks.ts";
import { openLog } from "../../daemon/log.ts";
import { askToReload } from "../../daemon/reload-socket.ts";
import { DEFAULT_RUNTIME_DIR } from "../../model/config.ts";

/** Makes the daemon read its config again, and fails if the daemon refuses it. The unit's `ExecReload` runs this. */
export async function reload(options: { pid?: string }): Promise<number> {
  const pid = options.pid ? Number(options.pid) : daemonOf(DEFAULT_RUNTIME_DIR);
  if (pid === null) {
    throw new Failure("not_found", `found no daemon in ${DEFAULT_RUNTIME_DIR}; use sudo, or name one with --pid`);
  }
  const outcome = await askToReload(pid);
  if (outcome === null) throw new Failure("not_found", `no daemon answers at pid ${pid}`);
  if ("error" in outcome) throw new Failure("config_error", outcome.error);
  const log = openLog();
  for (const warning of outcome.warnings) log.warn(warning);
  return 0;
}
