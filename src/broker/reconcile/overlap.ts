import { Failure } from "../../common/failure.ts";
import type { Device } from "../../model/device.ts";
import type { Roster } from "../desired/device-table.ts";
import type { Parts } from "../parts.ts";
import type { Setbacks } from "./retries.ts";

function contains(outer: Device, inner: Device): boolean {
  return inner.kind === "block" && inner.sysPath.startsWith(`${outer.sysPath}/`);
}

/** Two writers on one medium ruin it: a disk, its partitions and what it hangs on are given out one at a time. */
export function refuseOverlap(
  device: Device,
  { roster, leases, fleet }: Pick<Parts, "roster" | "leases" | "fleet">,
): void {
  for (const { device: other } of roster.all()) {
    if (!contains(device, other) && !contains(other, device)) continue;
    if (leases.of(other.id) || fleet.holders(other.id).length > 0) {
      throw new Failure("in_use", `it overlaps ${other.label}, which is given out already`);
    }
  }
}

/** For when a device has come back, which may be the one that another was waiting for. */
export function retryOverlaps(roster: Roster, setbacks: Setbacks): void {
  for (const entry of roster.all()) if (entry.setback?.failure.code === "in_use") setbacks.rearm(entry);
}
