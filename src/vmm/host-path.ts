import { realpathSync } from "node:fs";

/** The device node behind a path that a hypervisor reports, which may be a link such as /dev/disk/by-id/NAME. */
export function nodeBehind(path: string): string {
  // Anything else may be on a network file system that hangs.
  if (!path.startsWith("/dev/")) return path;
  try {
    return realpathSync(path);
  } catch {
    return path;
  }
}
