import fc from "fast-check";
import { expect, test } from "vitest";
import { MAX_LINE_LENGTH, numberedLines, parseRuleLine } from "../../../../src/cli/usbguard/rule-parser.ts";
import { Failure } from "../../../../src/common/failure.ts";
import { rules, textOf } from "./policies.ts";

const parse = (text) => [...numberedLines(text, "f")].map(([line, place]) => parseRuleLine(line, place));

test("reads the short form of an id, escapes, sets, conditions and a comment", () => {
  const text = String.raw`allow 1050:* name "a \"#\" \\ \xc3\xa5"	serial one-of {"1" ""} if { !true allowed-matches(name "\)") }`;
  expect(parse(` ${text} # the key \r\n`)[0]).toEqual({
    place: "f:1",
    text,
    comment: " the key",
    rule: {
      target: "allow",
      attributes: [
        { name: "id", operator: "equals", values: ["1050:*"] },
        { name: "name", operator: "equals", values: ['a "#" \\ å'] },
        { name: "serial", operator: "one-of", values: ["1", ""] },
        { name: "if", operator: "equals", values: ["!true", String.raw`allowed-matches(name "\)")`] },
      ],
    },
  });
});

test.each([
  ["permit", 1, 'expected allow, block or reject, but found "permit"'],
  ["allow 46d:c31c", 7, "expected an id such as"],
  ["allow id *:c31c", 10, "expected an id such as"],
  ["allow 046d:* id 046d:*", 14, 'has "id" twice'],
  ['allow nmae "x"', 7, "expected an attribute"],
  ["allow name x", 12, "expected text in double quotes"],
  ['allow name "x', 12, "never closed"],
  [String.raw`allow name "x\n"`, 14, "the only escapes"],
  ["allow with-interface 03:*:01", 22, "expected an interface"],
  ["allow with-interface { 03:*:* # no brace", 31, 'expected "}", but found the end'],
  ["allow with-interface one-of 03:*:*", 29, 'expected "{" after one-of'],
  ["allow with-interface { }", 24, "expected an interface"],
  ["allow id { { 046d:* } }", 12, "expected an id"],
  ["allow if sunny", 10, "expected a condition"],
  ["allow if localtime(8:00", 19, 'needs an argument and a ")"'],
  ["# off\rallow", 6, "not with CR alone"],
])("%j is refused at column %i", (line, column, message) => {
  expect(() => parse(`# first\n${line}\n`)).toThrow(`f:2:${column}: error: `);
  expect(() => parse(line)).toThrow(message);
});

test("a line may be as long as the limit, and no longer", () => {
  const set = `allow id one-of { ${"046d:* ".repeat(9000)}}`;
  expect(parse(set.padEnd(MAX_LINE_LENGTH))[0].rule.attributes[0].values).toHaveLength(9000);
  expect(() => parse(set.padEnd(MAX_LINE_LENGTH + 1))).toThrow("longer than the limit");
});

test("any rule is read back as it was made", () => {
  fc.assert(
    fc.property(rules, (rule) => void expect(parse(textOf(rule))[0].rule).toEqual(rule)),
    { seed: 1, numRuns: 300 },
  );
});

test("a damaged rule is read, or refused with a place inside its line", () => {
  const piece = fc.oneof(
    fc.constantFrom(...'"\\{}()#!*: \t\r', "\\x", " if ", ""),
    fc.string({ unit: "binary", maxLength: 3 }),
  );
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(4), piece), { minLength: 1, maxLength: 3 });
  const outcomes = new Set();
  const isHandled = (rule, changes) => {
    let line = textOf(rule);
    for (const [at, cut, text] of changes) line = [...line].toSpliced(at % (line.length + 1), cut, text).join("");
    line = line.replaceAll("\n", "");
    try {
      parse(line);
      outcomes.add("read");
    } catch (error) {
      expect(error).toBeInstanceOf(Failure);
      expect(Number(/^f:1:(\d+): error: /.exec(error.message)?.[1])).toBeLessThanOrEqual(line.length + 1);
      outcomes.add("refused");
    }
  };
  fc.assert(fc.property(rules, edits, isHandled), { seed: 2, numRuns: 2000 });
  expect(outcomes.size).toBe(2);
});
