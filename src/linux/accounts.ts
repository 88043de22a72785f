import { chownSync } from "node:fs";
import koffi from "koffi";
import { messageOf } from "../common/failure.ts";

/** In both `struct passwd` and `struct group`, the id follows a name and a password. */
const ID_OFFSET = 2 * koffi.sizeof("void *");
const UNCHANGED = -1;

function lookUp(libcName: string, name: string): number | null {
  const entry: unknown = koffi.load(null).func(`void *${libcName}(const char *)`)(name);
  if (entry) return koffi.decode(entry, ID_OFFSET, "uint32_t") as number;
  return /^\d{1,9}$/.test(name) ? Number(name) : null;
}

/** Takes a name or a number, as chown does. Null when there is no such user. */
export function userId(name: string): number | null {
  return lookUp("getpwnam", name);
}

export function groupId(name: string): number | null {
  return lookUp("getgrnam", name);
}

/** Returns what went wrong, if anything. */
export function changeOwner(path: string, user?: string, group?: string): string | null {
  const uid = user ? userId(user) : UNCHANGED;
  if (uid === null) return `there is no user ${user}`;
  const gid = group ? groupId(group) : UNCHANGED;
  if (gid === null) return `there is no group ${group}`;
  try {
    if (user || group) chownSync(path, uid, gid);
    return null;
  } catch (error) {
    return messageOf(error);
  }
}
