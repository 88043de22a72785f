// Reads the entries that vhotplug 2 wrote to the journal of plugs, which had a field for each feature.
import type { UsbDevice } from "../../model/device.ts";
import type { UserDecision } from "../../model/verdict.ts";
import type { Notes } from "./device-table.ts";
import { allowedBecause, type Grant, grantFor, RETURNED, UNANSWERED } from "./grants/grants.ts";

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

export function upgradeNotes(notes: Notes): Notes {
  if (!("managed" in notes)) return notes;
  const old = notes as OldNotes;
  const grants: Grant[] = [];
  if (old.ruling?.vm === null) grants.push(RETURNED);
  if (old.ruling)
    grants.push(grantFor(old.ruling.loan && !old.ruling.vm ? allowedBecause(old.ruling.reason) : old.ruling));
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

export function wasAsleep(entries: [string, Notes][]): boolean {
  return entries.some(([, notes]) => notes.suspendedBy === "sleep");
}
