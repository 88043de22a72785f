// Reads the entries that vhotplug 2 wrote to the journal of plugs, which had a field for each feature.
import type { Log } from "../../common/log.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { UserDecision } from "../../model/verdict.ts";
import { type Journal, writeOrWarn } from "../../state/journal.ts";
import type { Notes } from "./device-table.ts";
import { grantsForAnswer, UNANSWERED } from "./grants/grants.ts";
import type { Sleep } from "./holds/sleep.ts";

type OldNotes = {
  managed: boolean;
  mustChoose: boolean;
  vm: string | null;
  suspended: boolean;
  suspendedBy?: "host" | "guest" | "sleep";
  unanswered: boolean;
  ruling?: UserDecision;
  pluggedWhileLocked?: boolean;
  foundIn?: string;
  follows?: { origin: UsbDevice };
};

/** Rewrites each old entry. Release 2 noted the host's sleep in the entry of each device. */
export function upgradeNotes(journal: Journal<Notes>, sleep: Pick<Sleep, "set">, log: Log): void {
  const old = journal.entries().filter(([, notes]) => "managed" in notes);
  if (old.some(([, notes]) => notes.suspendedBy === "sleep")) sleep.set(true);
  for (const [id, notes] of old) writeOrWarn(log, () => journal.set(id, upgrade(notes as OldNotes)));
}

function upgrade(old: OldNotes): Notes {
  const grants = old.ruling ? grantsForAnswer(old.ruling) : [];
  if (old.unanswered) grants.push(UNANSWERED);
  if (old.vm !== null) grants.push({ source: "choice", lifetime: "plug", vm: old.vm });
  if (old.foundIn) grants.push({ source: "hypervisor", lifetime: "plug", vm: old.foundIn });
  if (old.follows) grants.push({ source: "follow", lifetime: "plug", origin: old.follows.origin });
  const by = old.suspendedBy ?? (old.suspended ? "host" : undefined);
  return {
    grants,
    newcomer: old.managed ? (old.mustChoose ? "plugged" : undefined) : "found",
    suspension: by && by !== "sleep" ? { by, lifted: !old.suspended || undefined } : undefined,
    "screen-lock": old.pluggedWhileLocked,
  };
}
