import { type Tree, valueOfKey } from "../parse/nodes.ts";
import type { Problems } from "../problems.ts";

interface Place {
  /** Such as `usbPassthrough[2].allow[0]`, counting the entries that were left out. */
  path: string;
  tree: Tree;
  /** For a list, where each item that is left came from. */
  items?: Tree[];
}

/** Remembers where in the file each normalized object and list came from, and reports problems there. */
export class Places {
  private readonly places = new Map<object, Place>();

  constructor(
    readonly problems: Problems,
    /** Only such a file can have been written for the Python tool. */
    readonly isJson: boolean,
  ) {}

  record(owner: object, place: Place): void {
    this.places.set(owner, place);
  }

  pathOf(owner: object): string {
    return this.places.get(owner)?.path ?? "";
  }

  /** What the file has for a key, even if it was null or has been refused. */
  source(owner: object, key: string | number): Tree | undefined {
    const { tree, items } = this.places.get(owner) ?? {};
    return items ? items[Number(key)] : tree?.kind === "map" ? valueOfKey(tree, String(key)) : undefined;
  }

  error(owner: object, key: string | number | null, message: string): void {
    this.problems.error(this.offsetOf(owner, key), message);
  }

  warn(owner: object, key: string | number | null, message: string): void {
    this.problems.warn(this.offsetOf(owner, key), message);
  }

  refuse(owner: object, key: string | number | null, message: string): void {
    this.problems.refuse(this.offsetOf(owner, key), message);
  }

  /** For a mistake that the Python tool ran with. In JSON it only warns, as that tool's configs must go on working. */
  fault(owner: object, key: string | number | null, message: string): void {
    this[this.isJson ? "warn" : "refuse"](owner, key, message);
  }

  private offsetOf(owner: object, key: string | number | null): number {
    return ((key === null ? undefined : this.source(owner, key)) ?? this.places.get(owner)?.tree)?.offset ?? 0;
  }
}
