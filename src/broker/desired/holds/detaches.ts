import { goalOutsideVms, isIsolated } from "../goal.ts";
import type { Context, Owner } from "../owner.ts";
import type { Hold, Subject } from "./hold.ts";

/** Keeps out what the user detached or released, with its IOMMU group. The state file has these, across boots. */
export class Detaches implements Owner {
  constructor(private readonly context: Pick<Context, "choices">) {}

  holdsOn({ group, verdict, hostVerdict }: Subject): Hold[] {
    const { choices } = this.context;
    const detached = group.map(({ device }) => device).filter((device) => choices.isDetached(device));
    if (verdict.to !== "vm" || detached.length === 0) return [];
    const bindsGuests = detached.some((device) => choices.isDetachedByHost(device));
    const hold = { owner: "detach", effect: "out", yieldsTo: ["attach", "reserve"], bindsGuests } as const;
    if (isIsolated(verdict) || !detached.some((device) => choices.isReleased(device))) {
      return [{ ...hold, instead: "nowhere", state: "detached", reason: "the user detached it" }];
    }
    // A release is stored by ids that another device can copy, so it gives the host nothing by itself.
    const { place, state, reason } = goalOutsideVms(hostVerdict());
    return [
      { ...hold, instead: place, state, reason: place === "host" ? "the user gave it back to the host" : reason },
    ];
  }
}
