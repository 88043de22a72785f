// Reads USBGuard's rule language, which usbguard-rules.conf(5) describes. A rule is one line, and nothing nests.
import { isUtf8 } from "node:buffer";
import { Failure } from "../../common/failure.ts";
import { BAD_BYTE } from "../../common/text-file.ts";
import { quote } from "../../config/problems.ts";

export const MAX_LINE_LENGTH = 65_536;

const TARGETS = ["allow", "block", "reject"] as const;
const OPERATORS = ["all-of", "one-of", "none-of", "equals", "equals-ordered", "match-all"] as const;
const TEXT_ATTRIBUTES = ["name", "serial", "hash", "parent-hash", "via-port", "with-connect-type"] as const;
const ATTRIBUTES = ["id", ...TEXT_ATTRIBUTES, "with-interface", "label", "if"] as const;
const CONDITIONS = ["true", "false", "localtime", "allowed-matches", "rule-applied", "rule-evaluated", "random"];

export type Target = (typeof TARGETS)[number];
export type Operator = (typeof OPERATORS)[number];
export type AttributeName = (typeof ATTRIBUTES)[number];

export interface Attribute {
  name: AttributeName;
  /** A single value is a set of one under `equals`. */
  operator: Operator;
  /** Strings without quotes and escapes, the rest as written. Null for bytes that are not UTF-8. */
  values: (string | null)[];
}

export interface UsbguardRule {
  target: Target;
  attributes: Attribute[];
}

export interface RuleLine {
  /** `FILE:LINE`. */
  place: string;
  /** The rule as written, without its comment. */
  text: string;
  rule: UsbguardRule | null;
  /** What follows the `#`. */
  comment: string | null;
}

export function syntaxError(place: string, index: number, message: string): Failure {
  return new Failure("config_error", `${place}:${index + 1}: error: ${message}`);
}

/** Each line with its place, one at a time, so that a limit can stop the reading early. */
export function* numberedLines(text: string, fileName: string): Generator<[line: string, place: string]> {
  for (const [index, line] of text.split(/\r?\n/).entries()) {
    const place = `${fileName}:${index + 1}`;
    if (line.length > MAX_LINE_LENGTH) {
      throw syntaxError(place, MAX_LINE_LENGTH, `this line is longer than the limit of ${MAX_LINE_LENGTH} characters`);
    }
    // An editor may show what follows as a line of its own, while to USBGuard it is a part of this one.
    const bareReturn = line.trimEnd().indexOf("\r");
    if (bareReturn >= 0) throw syntaxError(place, bareReturn, "lines must end with LF or CRLF, not with CR alone");
    yield [line.trimEnd(), place];
  }
}

/** Throws a `Failure` that names line and column. */
export function parseRuleLine(line: string, place: string): RuleLine {
  return new LineParser(line, place).parse();
}

const oneOf = (words: readonly string[]): string => `${words.slice(0, -1).join(", ")} or ${words.at(-1)}`;

class LineParser {
  private index = 0;

  constructor(
    private readonly line: string,
    private readonly place: string,
  ) {}

  parse(): RuleLine {
    const { line, place } = this;
    const rule = this.isAtEnd() ? null : this.rule();
    const comment = this.index < line.length ? line.slice(this.index + 1) : null;
    return { place, text: line.slice(0, this.index).trim(), rule, comment };
  }

  private rule(): UsbguardRule {
    const target = this.keyword(TARGETS) ?? this.expected(oneOf(TARGETS));
    const attributes: Attribute[] = [];
    // Right after the target, an id may stand without its name.
    if (this.peekWord().includes(":")) attributes.push({ name: "id", operator: "equals", values: [this.id()] });
    while (!this.isAtEnd()) {
      const start = this.index;
      const name = this.keyword(ATTRIBUTES) ?? this.expected(`an attribute (${oneOf(ATTRIBUTES)})`);
      const isRepeated = name !== "label" && attributes.some((earlier) => earlier.name === name);
      if (isRepeated) throw syntaxError(this.place, start, `this rule has "${name}" twice; use one set in braces`);
      attributes.push(this.attribute(name));
    }
    return { target, attributes };
  }

  private attribute(name: AttributeName): Attribute {
    const operator = this.keyword(OPERATORS);
    if (!this.skip("{")) {
      return operator
        ? this.expected(`"{" after ${operator}`)
        : { name, operator: "equals", values: [this.value(name)] };
    }
    const values = [this.value(name)];
    while (!this.skip("}")) values.push(this.isAtEnd() ? this.expected('"}"') : this.value(name));
    return { name, operator: operator ?? "equals", values };
  }

  private value(name: AttributeName): string | null {
    if (name === "id") return this.id();
    if (name === "if") return this.condition();
    if (name !== "with-interface") return this.string();
    return this.word(/^[\da-f]{2}:(?:\*:\*|[\da-f]{2}:(?:\*|[\da-f]{2}))$/i, "an interface such as 03:01:01 or 08:*:*");
  }

  private id(): string {
    return this.word(/^(?:\*:\*|[\da-f]{4}:(?:\*|[\da-f]{4}))$/i, "an id such as 046d:c31c, 046d:* or *:*");
  }

  private condition(): string {
    this.skipBlanks();
    const start = this.index;
    this.take(/!/y);
    if (!this.keyword(CONDITIONS)) this.expected(`a condition (${oneOf(CONDITIONS)})`);
    const open = this.index;
    if (this.line[open] === "(" && !this.take(/\((?:\\.|[^\\)])+\)/sy)) {
      throw syntaxError(this.place, open, 'this "(" needs an argument and a ")"');
    }
    return this.line.slice(start, this.index);
  }

  private string(): string | null {
    if (!this.skip('"')) this.expected("text in double quotes");
    const start = this.index - 1;
    const parts: Buffer[] = [];
    while (!this.take(/"/y)) {
      if (this.index === this.line.length) throw syntaxError(this.place, start, "this quote is never closed");
      const plain = this.take(/[^"\\]+/y);
      if (plain.includes(BAD_BYTE)) {
        throw syntaxError(this.place, start, "this text is not UTF-8; write each byte outside ASCII as \\xHH");
      }
      parts.push(plain ? Buffer.from(plain) : this.escape());
    }
    const bytes = Buffer.concat(parts);
    return isUtf8(bytes) ? bytes.toString() : null;
  }

  private escape(): Buffer {
    const written = this.take(/\\(?:["\\]|x[\da-fA-F]{2})/y);
    if (!written) throw syntaxError(this.place, this.index, 'the only escapes are \\", \\\\ and \\xHH');
    return written[1] === "x" ? Buffer.from(written.slice(2), "hex") : Buffer.from(written.slice(1));
  }

  private keyword<T extends string>(words: readonly T[]): T | undefined {
    const next = this.peekWord();
    const found = words.find((word) => word === next);
    this.index += found?.length ?? 0;
    return found;
  }

  private word(shape: RegExp, description: string): string {
    const word = this.peekWord();
    if (!shape.test(word)) this.expected(description);
    this.index += word.length;
    return word;
  }

  private peekWord(): string {
    this.skipBlanks();
    const word = this.take(/[^ \t{}()"#]+/y);
    this.index -= word.length;
    return word;
  }

  private skip(character: string): boolean {
    this.skipBlanks();
    if (this.line[this.index] !== character) return false;
    this.index++;
    return true;
  }

  private isAtEnd(): boolean {
    this.skipBlanks();
    return this.index === this.line.length || this.line[this.index] === "#";
  }

  private skipBlanks(): void {
    this.take(/[ \t]+/y);
  }

  /** Moves past what a sticky pattern matches here, and returns it. Empty if it does not match. */
  private take(pattern: RegExp): string {
    pattern.lastIndex = this.index;
    const text = pattern.exec(this.line)?.[0] ?? "";
    this.index += text.length;
    return text;
  }

  private expected(what: string): never {
    const found = this.isAtEnd() ? "the end of the rule" : quote(this.peekWord() || this.line[this.index]);
    throw syntaxError(this.place, this.index, `expected ${what}, but found ${found}`);
  }
}
