// JSON and YAML become one tree, in which every value keeps its place and its spelling.
import type { Failure } from "../common/failure.ts";
import type { Problems } from "./problems.ts";

export const MAX_DEPTH = 32;

export type Tree = Leaf | List | Mapping;

export interface List {
  kind: "list";
  offset: number;
  items: Tree[];
}

export interface Leaf {
  kind: "leaf";
  offset: number;
  /** As typed, so that `0403` and `1e10` are not numbers yet. Null for a null. */
  text: string | null;
  /** YAML has nothing here, or `""`. Unlike `null`, that may be a value that was forgotten. */
  blank?: true;
}

export interface Mapping {
  kind: "map";
  offset: number;
  /** A key that the file repeats is here twice. */
  entries: Entry[];
}

export interface Entry {
  key: string;
  offset: number;
  value: Tree;
}

export function tooDeep(offset: number, problems: Problems): Failure {
  problems.error(offset, `nested deeper than the limit of ${MAX_DEPTH} levels`);
  return problems.failure();
}
