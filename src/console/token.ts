import { randomBytes } from "node:crypto";
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { journalsIn } from "../state/journal.ts";

const TOKEN_BYTES = 32;
const WELL_FORMED = /^[\w-]{43}$/;

/** One token per boot, so that an open page outlives a restart of the daemon. */
export function tokenOfThisBoot(runtimeDir: string, log: Log): string {
  const journal = journalsIn(runtimeDir, log)<string>("console");
  const kept = journal.get("token");
  if (typeof kept === "string" && WELL_FORMED.test(kept)) return kept;
  const token = randomBytes(TOKEN_BYTES).toString("base64url");
  try {
    journal.set("token", token);
  } catch (error) {
    log.warn(`The console's link will stop working when the daemon restarts: ${messageOf(error)}`);
  }
  return token;
}
