import type { UsbDevice } from "../../../model/device.ts";
import type { UserDecision } from "../../../model/verdict.ts";
import type { EarlierMatches } from "../../../policy/host-conditions.ts";
import type { DeviceRecord, DeviceTable, Note } from "../device-table.ts";

/**
 * A reason why one plug of a device may be somewhere, besides the rules. Those for good are in the state's files.
 * Its `lifetime` says whether a look-alike in the same socket inherits it: never, after a sleep, or also after a dropout.
 */
type Grant = { lifetime: "plug" | "sleep" | "dropout" } & (
  | /** The user sent it to a VM that no rule names. */ { source: "loan"; decision: UserDecision }
  /** The user took it back for the host, which sets a permanent loan aside. */
  | { source: "return" }
  /** The host may use it or, after a refusal or a prompt that ran out, may not. */
  | { source: "answer" | "timeout"; decision: UserDecision }
  /** It was sent to this one of its rule's VMs, or somebody else put it there. */
  | { source: "choice" | "hypervisor"; vm: string }
  /** Who made that choice, if it did not just follow from the rule. */
  | { source: "request"; by: "user" | "reservation" }
  /** It took the place of `origin`, whose rule follows the socket. */
  | { source: "follow"; origin: UsbDevice }
  /** What the host had when it came, for the conditions of host rules. */
  | { source: "arrival"; earlier: EarlierMatches }
);

/** The grants of each plug: at most one from each source. */
export class Grants {
  private readonly notes: Note<Grant[]>;

  constructor(table: DeviceTable) {
    this.notes = table.note("grants");
  }

  of(record: DeviceRecord): Grant[] {
    return this.notes.get(record) ?? [];
  }

  find<S extends Grant["source"]>(record: DeviceRecord, source: S): (Grant & { source: S }) | undefined {
    return this.of(record).find((grant): grant is Grant & { source: S } => grant.source === source);
  }

  give(record: DeviceRecord, grant: Grant): void {
    const grants = this.of(record);
    const index = grants.findIndex(({ source }) => source === grant.source);
    this.notes.set(record, index < 0 ? [...grants, grant] : grants.with(index, grant));
  }

  revoke(record: DeviceRecord, ...sources: Grant["source"][]): void {
    const kept = this.of(record).filter(({ source }) => !sources.includes(source));
    this.notes.set(record, kept.length > 0 ? kept : undefined);
  }
}

/** A one-off loan ends with the unplug, however short, while an approval outlasts a dropout. */
export function grantFor(decision: UserDecision): Grant {
  const lifetime = decision.verdict === "block" ? "plug" : decision.loan ? "sleep" : "dropout";
  return { source: decision.vm === null ? "answer" : "loan", lifetime, decision };
}

/** An answer about the host also sets a remembered VM aside, for as long as it lasts. */
export function grantsForAnswer(decision: UserDecision): Grant[] {
  const grant = grantFor(decision);
  return decision.vm === null ? [grant, { source: "return", lifetime: grant.lifetime }] : [grant];
}

export function allowedBecause(reason: string): UserDecision {
  return { verdict: "allow", vm: null, reason };
}

export const UNANSWERED: Grant = {
  source: "timeout",
  lifetime: "plug",
  decision: { verdict: "block", vm: null, reason: "nobody answered its prompt" },
};
