import { constants, existsSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { canAccess } from "../common/run.ts";
import type { Config } from "../config/config.ts";
import { error, type Finding, ok, problemIf } from "../model/finding.ts";
import { needsOf } from "./needs.ts";

const CHECK = "permissions";

export function checkPermissions(config: Config | null): Finding[] {
  const notRoot = problemIf(needsOf(config).devices);
  const user =
    process.geteuid?.() === 0
      ? ok(CHECK, "running as root")
      : notRoot(CHECK, "only root can take devices from the host", "run the daemon, and this command, with sudo");
  if (config === null) return [user];
  const { runtimeDir, persistency, statePath } = config.general;
  return [
    user,
    checkFolder(CHECK, runtimeDir, "general.runtimeDir"),
    ...(persistency ? [checkFolder(CHECK, dirname(statePath), "general.statePath")] : []),
  ];
}

/** The daemon makes the folders that are missing. */
export function checkFolder(check: string, folder: string, key: string): Finding {
  let existing = resolve(folder);
  while (!existsSync(existing)) existing = dirname(existing);
  if (!statSync(existing).isDirectory()) return error(check, `${existing} is not a folder`, `change ${key}`);
  if (canAccess(existing, constants.W_OK | constants.X_OK)) return ok(check, `${folder} can be written`);
  return error(check, `${existing} cannot be written`, `run as root, make it writable, or change ${key}`);
}
