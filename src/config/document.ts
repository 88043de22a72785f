// JSON and YAML become one tree, in which every value keeps its place and its spelling.
import { Composer, type CST, isAlias, isMap, isSeq, Lexer, type ParsedNode, Parser, type YAMLMap } from "yaml";
import { Problems, quote } from "./problems.ts";
import { MAX_FILE_BYTES, tooLarge } from "./text-file.ts";

const MAX_DEPTH = 32;
const MAX_ALIASES = 1000;
const MAX_VALUES = 500_000;

export type Tree = Leaf | { kind: "list"; offset: number; items: Tree[] } | Mapping;

export interface Leaf {
  kind: "leaf";
  offset: number;
  /** As typed, so that `0403` and `1e10` are not numbers yet. Null for a null. */
  text: string | null;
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

/** Throws a `Failure` when the text cannot be read at all. Later problems are for the returned list. */
export function parseDocument(raw: string, fileName: string): { root: Tree; problems: Problems } {
  if (raw.length > MAX_FILE_BYTES) throw tooLarge(fileName);
  const text = raw.replace(/^\ufeff+/, "").replace(/\r\n?/g, "\n");
  const problems = new Problems(fileName, text);
  const json = /^\s*(?:[{[]|\/[/*])/.test(text);
  const source = json ? withoutComments(text) : text;
  const composer = new Composer({ schema: "failsafe", uniqueKeys: false });
  const [document, second] = composer.compose(tokens(source, problems), true, source.length);
  for (const { pos, message } of document?.errors ?? [])
    problems.error(pos[0], `not valid ${json ? "JSON" : "YAML"}: ${message}`);
  if (second?.contents && second.contents.range[0] < second.contents.range[1]) {
    problems.error(second.range[0], 'a second document starts here; remove the "---"');
  }
  if (problems.failed) throw problems.failure();
  const root = new TreeBuilder(problems, json).build(document?.contents ?? null, 0);
  if (root.kind === "leaf" && root.text === null) problems.error(0, "the file is empty");
  if (problems.failed) throw problems.failure();
  return { root, problems };
}

/** Blanks comments, and tabs, which YAML minds. Everything else stays in its place. */
function withoutComments(json: string): string {
  return json.replace(/"(?:[^"\\\n]|\\.)*"?|(?<![:/])\/\/.*|\/\*[\s\S]*?(?:\*\/|$)|\t/g, (found) =>
    found.startsWith('"') || (found.startsWith("/*") && !found.endsWith("*/")) ? found : found.replace(/[^\n]/g, " "),
  );
}

/** Stops at the nesting limit, before the recursive part of the library sees the text. */
function* tokens(source: string, problems: Problems): Generator<CST.Token> {
  const parser = new Parser();
  for (const lexeme of new Lexer().lex(source)) {
    yield* parser.next(lexeme);
    // The stack also holds the document and the current scalar.
    if (parser.stack.length > MAX_DEPTH + 2) {
      problems.error(parser.offset, `nested deeper than the limit of ${MAX_DEPTH} levels`);
      throw problems.failure();
    }
  }
  yield* parser.end();
}

class TreeBuilder {
  private readonly anchors = new Map<string, { tree: Tree; values: number }>();
  private aliases = 0;
  private values = 0;

  constructor(
    private readonly problems: Problems,
    private readonly json: boolean,
  ) {}

  build(node: ParsedNode | null, fallbackOffset: number): Tree {
    if (node === null) return this.missing(fallbackOffset);
    const offset = node.range[0];
    if (isAlias(node)) return this.resolve(node.source, offset);
    const before = this.values++;
    const tree = this.convert(node, offset);
    if (node.anchor) this.anchors.set(node.anchor, { tree, values: this.values - before });
    return tree;
  }

  private convert(node: ParsedNode, offset: number): Tree {
    if (isMap(node)) return this.mapping(node as YAMLMap.Parsed, offset);
    if (isSeq(node)) return { kind: "list", offset, items: node.items.map((item) => this.build(item, offset)) };
    const plain = "type" in node && node.type === "PLAIN";
    if (plain && node.source === "") return this.missing(offset);
    return { kind: "leaf", offset, text: plain && /^(?:~|null|Null|NULL)$/.test(node.source) ? null : node.source };
  }

  /** YAML reads a forgotten value as null, which would widen a selector. JSON has no such excuse. */
  private missing(offset: number): Leaf {
    if (this.json) this.problems.error(offset, "not valid JSON: a value is missing");
    return { kind: "leaf", offset, text: null };
  }

  private mapping(node: YAMLMap.Parsed, offset: number): Mapping {
    const entries: Entry[] = [];
    const merged: Entry[] = [];
    for (const pair of node.items) {
      const key = this.build(pair.key, offset);
      const value = this.build(pair.value, key.offset);
      if (key.kind !== "leaf") this.problems.error(key.offset, "a key must be plain text");
      else if (key.text === "<<") merged.push(...this.merge(value));
      else entries.push({ key: key.text ?? "null", offset: key.offset, value });
    }
    const keys = new Set(merged.length > 0 ? entries.map((entry) => entry.key) : []);
    return {
      kind: "map",
      offset,
      entries: [...entries, ...merged.filter(({ key }) => !keys.has(key) && keys.add(key))],
    };
  }

  private merge(value: Tree): Entry[] {
    return (value.kind === "list" ? value.items : [value]).flatMap((source) => {
      if (source.kind === "map") return source.entries;
      this.problems.error(source.offset, '"<<" takes a mapping or a list of mappings');
      return [];
    });
  }

  private resolve(name: string, offset: number): Tree {
    const anchor = this.anchors.get(name);
    this.values += anchor?.values ?? 0;
    if (anchor && ++this.aliases <= MAX_ALIASES && this.values <= MAX_VALUES) return anchor.tree;
    this.problems.error(
      offset,
      anchor
        ? `too many aliases: the limit is ${MAX_ALIASES}, expanding to ${MAX_VALUES} values`
        : `the alias ${quote(`*${name}`)} has no anchor before it; quote text that starts with "*"`,
    );
    throw this.problems.failure();
  }
}
