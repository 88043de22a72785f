import type { Problems } from "./problems.ts";
import type { Tree } from "./tree.ts";

interface Place {
  /** Such as `usbPassthrough[2].allow[0]`, counting the entries that were left out. */
  path: string;
  tree: Tree;
  /** Where each of its values came from, by key or index. Null values are here too. */
  sources: Map<string, Tree>;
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

  /** What the file has for it, with the entries that were left out. */
  treeOf(owner: object): Tree | undefined {
    return this.places.get(owner)?.tree;
  }

  /** What the file has for a key, even if it was null or has been refused. */
  source(owner: object, key: string | number): Tree | undefined {
    return this.places.get(owner)?.sources.get(String(key));
  }

  error(owner: object, key: string | number | null, message: string): void {
    this.problems.error(this.offsetOf(owner, key), message);
  }

  warn(owner: object, key: string | number | null, message: string): void {
    this.problems.warn(this.offsetOf(owner, key), message);
  }

  fault(owner: object, key: string | number | null, message: string): void {
    this.problems.fault(this.offsetOf(owner, key), message);
  }

  private offsetOf(owner: object, key: string | number | null): number {
    return ((key === null ? undefined : this.source(owner, key)) ?? this.treeOf(owner))?.offset ?? 0;
  }
}
