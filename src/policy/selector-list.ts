import { type Clause, type Lookup, type Selector, satisfies } from "./selector.ts";

export interface Hit<D> {
  selector: Selector<D>;
  /** Its place in the list. */
  order: number;
}

type Bucket<D> = (Hit<D> & { clause: Clause<D> })[];

interface Dimension<D> {
  keysOf(device: D): readonly unknown[];
  buckets: Map<unknown, Bucket<D>>;
}

const EVERY_DEVICE: Lookup<unknown> = { dimension: "", keys: [""], keysOf: () => [""] };

/** Selectors in order, indexed so that a device is tried against few of them. */
export class SelectorList<D> {
  private readonly dimensions = new Map<string, Dimension<D>>();

  constructor(readonly selectors: readonly Selector<D>[]) {
    for (const [order, selector] of selectors.entries()) {
      for (const clause of selector.clauses) this.bucketFor(clause).push({ selector, order, clause });
    }
  }

  /** The first selector that matches and that `accept` agrees to. */
  first(device: D, accept: (hit: Hit<D>) => boolean = () => true): Hit<D> | undefined {
    let best: Hit<D> | undefined;
    for (const { keysOf, buckets } of this.dimensions.values()) {
      for (const key of keysOf(device)) {
        for (const entry of buckets.get(key) ?? []) {
          if (best && entry.order >= best.order) break;
          if (satisfies(entry.clause, device) && accept(entry)) best = entry;
        }
      }
    }
    return best;
  }

  /** Any key of a clause would find it. Taking the least used one keeps all buckets short. */
  private bucketFor({ conditions }: Clause<D>): Bucket<D> {
    let choice = { lookup: EVERY_DEVICE as Lookup<D>, key: EVERY_DEVICE.keys[0], size: Number.POSITIVE_INFINITY };
    for (const lookup of conditions.flatMap((condition) => condition.lookup ?? [])) {
      for (const key of lookup.keys) {
        const size = this.dimensions.get(lookup.dimension)?.buckets.get(key)?.length ?? 0;
        if (size < choice.size) choice = { lookup, key, size };
      }
    }
    const { dimension: name, keysOf } = choice.lookup;
    const dimension = this.dimensions.get(name) ?? { keysOf, buckets: new Map() };
    const bucket = dimension.buckets.get(choice.key) ?? [];
    this.dimensions.set(name, dimension);
    dimension.buckets.set(choice.key, bucket);
    return bucket;
  }
}
