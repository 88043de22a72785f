import { goalOutsideVms, isIsolated } from "../goal.ts";
import type { Owner } from "../owner.ts";
import type { Hold, Subject } from "./hold.ts";

/** Gives every device back before vhotplug is removed. Nothing is stored, so the next daemon attaches them again. */
export class Removal implements Owner {
  hasBegun = false;

  holdsOn({ verdict, hostVerdict }: Subject): Hold[] {
    if (!this.hasBegun || verdict.to !== "vm") return [];
    const kept = { place: "nowhere", state: "isolated" } as const;
    const { place, state } = isIsolated(verdict) ? kept : goalOutsideVms(hostVerdict());
    const reason = '"vhotplug release" gave it back until the daemon restarts';
    return [{ owner: "removal", effect: "out", instead: place, state, reason }];
  }
}
