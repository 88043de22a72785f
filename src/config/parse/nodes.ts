// JSON and YAML become one tree, in which every value keeps its place and its spelling.
import { BAD_BYTE } from "../../common/text-file.ts";
import type { Problems } from "../problems.ts";

export const MAX_DEPTH = 32;
export const TOO_DEEP = `nested deeper than the limit of ${MAX_DEPTH} levels`;

export type Tree = Leaf | List | Mapping;

export interface List {
  kind: "list";
  offset: number;
  items: Tree[];
}

export interface Leaf {
  kind: "leaf";
  offset: number;
  /** As typed, so that `0403` and `1e10` are not numbers yet. Null for a null, and empty for a blank. */
  text: string | null;
  /** A JSON number, which is decimal whatever stands beside it. */
  number?: true;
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

/** `written` is a key or a value as it stands in the file. With a byte lost, it would match nothing, or name another file. */
export function checkEncoding(written: string, offset: number, problems: Problems): void {
  const index = written.indexOf(BAD_BYTE);
  if (index >= 0)
    problems.error(offset + index, "this is not UTF-8; type the character again, and save the file as UTF-8");
}

export const isAbsent = (tree: Tree): boolean => tree.kind === "leaf" && !tree.text;

/** Of a repeated key, the last counts. */
export function valueOfKey({ entries }: Mapping, key: string): Tree | undefined {
  return entries.findLast((entry) => entry.key === key)?.value;
}

/** A single item stands for a list of one. */
export function itemsOf(tree: Tree | undefined): Tree[] {
  if (tree === undefined || isAbsent(tree)) return [];
  return tree.kind === "list" ? tree.items : [tree];
}

/** Empty for anything but a leaf with a value. */
export function textOf(tree: Tree | undefined): string {
  return tree?.kind === "leaf" ? (tree.text?.trim() ?? "") : "";
}
