// JSON and YAML become one tree, in which every value keeps its place and its spelling.
import type { Failure } from "../common/failure.ts";
import { BAD_BYTE } from "../common/text-file.ts";
import type { Problems } from "./problems.ts";
import type { Shape } from "./shape.ts";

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
  /** A JSON number, which is decimal whatever stands beside it. */
  number?: true;
}

export interface Mapping {
  kind: "map";
  offset: number;
  /** A key that the file repeats is here twice. */
  entries: Entry[];
  /** A slip makes it unclear which devices this rule or selector means. They are among those that it now matches. */
  doubtful?: boolean;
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

/** `written` is a key or a value as it stands in the file. With a byte lost, it would match nothing, or name another file. */
export function checkEncoding(written: string, offset: number, problems: Problems): void {
  const index = written.indexOf(BAD_BYTE);
  if (index >= 0)
    problems.error(offset + index, "this is not UTF-8; type the character again, and save the file as UTF-8");
}

/** A mapping, with the part of the schema that describes it. */
export interface Located {
  tree: Mapping;
  shape: Shape;
  /** Such as `usbPassthrough[2].allow[0]`. */
  path: string;
}

/** Of a repeated key, the last counts. */
export function valueOfKey({ entries }: Mapping, key: string): Tree | undefined {
  return entries.findLast((entry) => entry.key === key)?.value;
}

/** A single item stands for a list of one. */
export function itemsOf(tree: Tree | undefined): Tree[] {
  if (tree === undefined || (tree.kind === "leaf" && !tree.text)) return [];
  return tree.kind === "list" ? tree.items : [tree];
}

/** Empty for anything but a leaf with a value. */
export function textOf(tree: Tree | undefined): string {
  return tree?.kind === "leaf" ? (tree.text?.trim() ?? "") : "";
}

export const isEmpty = (tree: Tree): boolean => itemsOf(tree).length === 0;

export const isBlank = (tree: Tree): boolean => tree.kind === "leaf" && tree.blank === true;
