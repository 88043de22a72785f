/** A Python regular expression, in the syntax that JavaScript's Unicode mode and RE2 share. */
export interface Translation {
  source: string;
  /** It has lookaround, a back-reference or an atomic group, which RE2 lacks. */
  needsBacktracking: boolean;
  /** It has `(?-i:...)`, which only RE2 takes. */
  needsRe2: boolean;
  /** Roughly how many ways a backtracking engine may try on a name. */
  paths: number;
}

interface Piece {
  source: string;
  paths: number;
}

/** No USB string is longer than half of this, and few module paths reach it. */
const TYPICAL_LENGTH = 256;
const CONTROL_ESCAPES: Record<string, string> = { a: "\x07", f: "\f", n: "\n", r: "\r", t: "\t", v: "\v" };
const UNICODE_SETS: Record<string, string> = { d: "\\p{Nd}", s: "\\t-\\r\\p{Z}", w: "\\p{L}\\p{N}_" };

const single = (source: string): Piece => ({ source, paths: 1 });

/** A pattern for this very text, in any of the three syntaxes. */
export function escapePattern(text: string): string {
  return text.replace(/[$()*+.?[\\\]^{|}]/g, "\\$&");
}

/** Throws a SyntaxError where Python's `re` would refuse the pattern. */
export function translatePython(pattern: string): Translation {
  return new Translator(pattern).run();
}

class Translator {
  private at = 0;
  private flags = "";
  private groups = 0;
  private atomics = 0;
  private readonly groupNumbers = new Map<string, number>();
  private needsBacktracking = false;
  private needsRe2 = false;

  constructor(private readonly pattern: string) {}

  run(): Translation {
    for (let flags = this.take(/\(\?([aimsux]+)\)/y); flags; flags = this.take(/\(\?([aimsux]+)\)/y)) {
      this.flags += flags[1];
    }
    const { source, paths } = this.alternatives();
    if (this.at < this.pattern.length) throw new SyntaxError('")" closes nothing; write \\) for the character');
    return { source, paths, needsBacktracking: this.needsBacktracking, needsRe2: this.needsRe2 };
  }

  private take(token: RegExp): RegExpExecArray | null {
    token.lastIndex = this.at;
    const found = token.exec(this.pattern);
    if (found) this.at = token.lastIndex;
    return found;
  }

  private alternatives(): Piece {
    const branches = [this.sequence()];
    while (this.take(/\|/y)) branches.push(this.sequence());
    return {
      source: branches.map((branch) => branch.source).join("|"),
      paths: branches.reduce((sum, branch) => sum + branch.paths, 0),
    };
  }

  private sequence(): Piece {
    const whole = single("");
    for (this.skipComments(); !this.take(/(?=[|)])|$/y); this.skipComments()) {
      const piece = this.anchor() ?? this.repeated(this.atom());
      whole.source += piece.source;
      whole.paths *= piece.paths;
    }
    return whole;
  }

  private skipComments(): void {
    this.take(this.flags.includes("x") ? /(?:\s|#.*|\(\?#[^)]*\))*/y : /(?:\(\?#[^)]*\))*/y);
  }

  private anchor(): Piece | null {
    const anchor = this.take(/[$^]|\\[AZbB]/y)?.[0];
    if (anchor === undefined) return null;
    if (!/b/i.test(anchor) || this.flags.includes("a")) return single(anchor.replace("\\A", "^").replace("\\Z", "$"));
    // To both engines, \b knows only ASCII letters.
    this.needsBacktracking = true;
    const word = `[${UNICODE_SETS.w}]`;
    return single(`(?${anchor === "\\b" ? "=" : "!"}(?<=${word})(?!${word})|(?<!${word})${word})`);
  }

  private repeated(atom: Piece): Piece {
    this.skipComments();
    const found = this.take(/(?:([*+?])|\{(?=[\d,])(\d*)(,\d*)?\})([?+]?)/y);
    if (!found) return atom;
    const [, sign, least, rest = "", mode] = found;
    const count = sign ?? `{${Number(least)}${rest}}`;
    const repeats = atom.paths > 1 ? Number.POSITIVE_INFINITY : sign || rest ? TYPICAL_LENGTH : 1;
    const paths = sign === "?" ? atom.paths + 1 : repeats;
    const source = atom.source + count;
    return { source: mode === "+" ? this.atomic(source) : source + mode, paths };
  }

  private atomic(source: string): string {
    this.needsBacktracking = true;
    const name = `atomic${++this.atomics}`;
    return `(?:(?=(?<${name}>${source}))\\k<${name}>)`;
  }

  private atom(): Piece {
    const repeat = this.take(/[*+?]|\{(?=[\d,])\d*(?:,\d*)?\}/y)?.[0];
    if (repeat) throw new SyntaxError(`"${repeat}" has nothing to repeat; ".*" stands for any text`);
    if (this.take(/\./y)) return single(this.flags.includes("s") ? "[\\s\\S]" : "[^\\n]");
    if (this.take(/\[/y)) return single(this.characterClass());
    const reference = this.take(/\\(?![0-7]{3})([1-9]\d?)|\(\?P=(\w+)\)/y);
    if (reference) return this.reference(Number(reference[1] ?? this.groupNumbers.get(reference[2] ?? "")));
    if (this.take(/\(/y)) return this.group();
    const set = this.take(/\\([dsw])/iy)?.[1];
    if (set) return single(`[${/[DSW]/.test(set) ? "^" : ""}${this.members(set.toLowerCase())}]`);
    return single(escapePattern(this.character()));
  }

  private reference(group: number): Piece {
    if (!(group <= this.groups)) throw new SyntaxError("it refers to a group that does not exist");
    this.needsBacktracking = true;
    return single(`\\k<group${group}>`);
  }

  private group(): Piece {
    const outerFlags = this.flags;
    const opening = this.groupOpening();
    const { source, paths } = this.alternatives();
    this.flags = outerFlags;
    if (!this.take(/\)/y)) throw new SyntaxError('"(" is not closed; write \\( for the character');
    // The outer group lets a lookaround be repeated, as Python does.
    return { source: opening === "?>" ? this.atomic(source) : `(?:(${opening}${source}))`, paths };
  }

  private groupOpening(): string {
    const special = this.take(/\?(?:<?[=!]|>)/y)?.[0];
    if (special) {
      this.needsBacktracking = true;
      return special;
    }
    const scoped = this.take(/\?([aimsux]*)(?:-([imsx]+))?:/y);
    if (scoped) {
      const [, on = "", off = ""] = scoped;
      this.flags = [...this.flags, ...on].filter((flag) => !off.includes(flag)).join("");
      this.needsRe2 ||= off.includes("i");
      return off.includes("i") ? "?-i:" : this.needsRe2 && on.includes("i") ? "?i:" : "?:";
    }
    const name = this.take(/\?P<(\w+)>/y)?.[1];
    if (name) this.groupNumbers.set(name, this.groups + 1);
    else if (this.take(/\?/y)) throw new SyntaxError(`"(?${this.pattern[this.at] ?? ""}" is not supported here`);
    return `?<group${++this.groups}>`;
  }

  private characterClass(): string {
    let source = this.take(/\^/y) ? "[^" : "[";
    const member = (): string => this.character().replace(/[-[\\\]^]/, "\\$&");
    do {
      if (this.at >= this.pattern.length) throw new SyntaxError('"[" is not closed; write \\[ for the character');
      const set = this.take(/\\([dsw])/iy)?.[1];
      if (set) source += this.members(set);
      else source += member() + (this.take(/-(?=[^\]])/y) ? `-${member()}` : "");
    } while (!this.take(/\]/y));
    return `${source}]`;
  }

  private members(set: string): string {
    return (this.flags.includes("a") ? undefined : UNICODE_SETS[set]) ?? `\\${set}`;
  }

  private character(): string {
    const coded = this.take(/\\(?:x[\da-fA-F]{2}|u[\da-fA-F]{4}|U00(?:0[\da-fA-F]|10)[\da-fA-F]{4})/y)?.[0];
    if (coded) return String.fromCodePoint(Number.parseInt(coded.slice(2), 16));
    const octal = this.take(/\\([0-7]{1,3})/y)?.[1];
    if (octal) return String.fromCodePoint(Number.parseInt(octal, 8));
    const letter = this.take(/\\([a-z\d]|$)/iy)?.[1];
    if (letter === undefined) return this.take(/\\?(.)/suy)?.[1] ?? "";
    const control = CONTROL_ESCAPES[letter];
    if (!control) throw new SyntaxError(`"\\${letter}" is not an escape; write \\\\ for a backslash`);
    return control;
  }
}
