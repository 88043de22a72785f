import {
  Composer,
  CST,
  type Document,
  isAlias,
  isMap,
  isSeq,
  Lexer,
  type ParsedNode,
  Parser,
  type YAMLMap,
} from "yaml";
import { type Problems, quote } from "../problems.ts";
import { checkEncoding, type Entry, MAX_DEPTH, type Mapping, TOO_DEEP, type Tree } from "./nodes.ts";

/**
 * The library keeps an object for every word, mark and run of spaces, and then a node for every value: up to 1 KB for
 * two bytes of text. This is room for over 10,000 selectors.
 */
const MAX_TOKENS = 200_000;
const TOO_LONG = `longer than YAML's limit of ${MAX_TOKENS} tokens; write a config this large as JSON`;
const MAX_ALIASES = 1000;
const MAX_VALUES = 500_000;
/** Later ones mostly follow from the first. */
const MAX_SYNTAX_ERRORS = 3;

/** Hard to see in an editor, and the parser stumbles only some way from them. */
const PASTE_DAMAGE: [RegExp, string][] = [
  [/^ *\t/m, "this line is indented with a tab; use spaces"],
  [/:\u00a0/, "a no-break space is here; type a plain one"],
];

/** After an error in `problems`, the tree is of no use. */
export function yamlTree(text: string, problems: Problems): Tree | null {
  const [document, second] = compose(text, problems);
  for (const { pos, message } of document?.errors.slice(0, MAX_SYNTAX_ERRORS) ?? []) {
    problems.error(pos[0], `not valid YAML: ${message}`);
  }
  if (problems.failed) reportPasteDamage(text, problems);
  if (second?.contents && second.contents.range[0] < second.contents.range[1]) {
    problems.error(second.range[0], 'a second document starts here; remove the "---"');
  }
  return problems.failed ? null : new TreeBuilder(problems).build(document?.contents ?? null, 0);
}

function compose(text: string, problems: Problems): (Document.Parsed | undefined)[] {
  const { stackTraceLimit } = Error;
  // The library makes an Error of every stray mark, and a stack trace would be most of its cost.
  Error.stackTraceLimit = 0;
  try {
    const composer = new Composer({ schema: "failsafe", uniqueKeys: false });
    const [first, second] = composer.compose(tokens(text, problems), true, text.length);
    return [first, second];
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }
}

function reportPasteDamage(text: string, problems: Problems): void {
  for (const [sign, message] of PASTE_DAMAGE) {
    const offset = text.search(sign);
    if (offset >= 0) problems.error(offset, message);
  }
}

/** Stops at the limits, before the recursive part of the library sees the text. */
function* tokens(source: string, problems: Problems): Generator<CST.Token> {
  const parser = new Parser();
  let count = 0;
  for (const lexeme of new Lexer().lex(source)) {
    // The mark before a plain value is no part of the text.
    if (lexeme !== CST.SCALAR && ++count > MAX_TOKENS) throw problems.fatal(parser.offset, TOO_LONG);
    if (!lexeme.startsWith("#")) checkEncoding(lexeme, parser.offset, problems);
    yield* parser.next(lexeme);
    // The stack also holds the document and the current scalar.
    if (parser.stack.length > MAX_DEPTH + 2) throw problems.fatal(parser.offset, TOO_DEEP);
  }
  yield* parser.end();
}

class TreeBuilder {
  private readonly anchors = new Map<string, { tree: Tree; values: number }>();
  private aliases = 0;
  private values = 0;

  constructor(private readonly problems: Problems) {}

  build(node: ParsedNode | null, fallbackOffset: number): Tree {
    if (node === null) return { kind: "leaf", offset: fallbackOffset, text: "" };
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
    return { kind: "leaf", offset, text: plain && /^(?:~|null|Null|NULL)$/.test(node.source) ? null : node.source };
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
    throw this.problems.fatal(
      offset,
      anchor
        ? `too many aliases: the limit is ${MAX_ALIASES}, expanding to ${MAX_VALUES} values`
        : `the alias ${quote(`*${name}`)} has no anchor before it; quote text that starts with "*"`,
    );
  }
}
