// The file of this machine's pairs.
import type { RemoteVm } from "../model/usb-stream.ts";
import type { Format } from "../state/store.ts";
import type { Pair } from "./schema.ts";
import { arePairs } from "./validators.generated.js";

export const PAIRS_FORMAT: Format<Pair[]> = {
  version: 1,
  mode: 0o600,
  empty: () => [],
  encode: (pairs) => ({ pairs }),
  decode({ pairs }) {
    if (arePairs(pairs)) return pairs;
    throw new Error("it does not hold a list of pairs");
  },
};

export function identityIn(pair: Pair | undefined, name: string): string | undefined {
  return pair?.known?.find(({ vm }) => vm === name)?.identity;
}

/** The VMs of the machines that this one has joined. */
export function remoteVmsOf(pairs: readonly Pair[]): RemoteVm[] {
  const joined = pairs.filter(({ direction }) => direction === "to");
  const own = joined.flatMap(({ isOwn, vms }) => (isOwn ? vms : []));
  return [...new Set(joined.flatMap(({ vms }) => vms))].map((name) => ({ name, isOwn: own.includes(name) }));
}
