import { readlinkSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { errnoOf, messageOf, orNull } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { watchEntry } from "../../linux/inotify.ts";
import type { Watch } from "../../linux/poll.ts";

const MAX_LINKS = 40;

/**
 * Calls `changed` when the file at `path` appears, goes, is replaced or gets new permissions. The folders and links
 * that lead to it may come and go too.
 */
export function watchSocket(path: string, changed: () => void, log?: Log): Watch {
  let watchers: Watch[] = [];
  let warned = false;

  const watchStep = (folder: string, name: string): void => {
    try {
      watchers.push(watchEntry(folder, name, refresh));
    } catch (error) {
      if (warned || ["ENOENT", "ENOTDIR"].includes(errnoOf(error) ?? "")) return;
      warned = true;
      const fix = ["ENOSPC", "EMFILE"].includes(errnoOf(error) ?? "") ? "; raise the fs.inotify limits" : "";
      log?.warn(`The start of the VM at ${path} may go unnoticed: ${messageOf(error)}${fix}`);
    }
  };
  /** The new watches are in place before the old ones go and before the file is looked at, so nothing is missed. */
  const rewatch = (): string => {
    const old = watchers;
    watchers = [];
    walk(path, watchStep);
    for (const watcher of old) watcher.close();
    const stats = orNull(() => statSync(path, { bigint: true }));
    return stats ? `${stats.dev}:${stats.ino}:${stats.ctimeNs}` : "";
  };
  const refresh = (): void => {
    const before = seen;
    seen = rewatch();
    if (seen !== before) changed();
  };
  let seen = rewatch();

  return {
    close() {
      for (const watcher of watchers.splice(0)) watcher.close();
    },
  };
}

/** Visits each folder entry that the kernel would look up to reach `path`, following links. */
function walk(path: string, visit: (folder: string, name: string) => void): void {
  const names = resolve(path).split("/");
  let folder = "/";
  let links = 0;
  for (let name = names.shift(); name !== undefined && links < MAX_LINKS; name = names.shift()) {
    if (name === "") continue;
    visit(folder, name);
    const target = orNull(() => readlinkSync(join(folder, name)));
    if (target === null) {
      folder = join(folder, name);
    } else {
      links++;
      names.unshift(...target.split("/"));
      if (target.startsWith("/")) folder = "/";
    }
  }
}
