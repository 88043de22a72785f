import { expect, test } from "vitest";
import { compilePattern } from "../../../src/policy/selectors/pattern.ts";

test.each([
  // pattern, a match, a miss
  ["logi", "Logitech", "A Logitech"],
  ["a|b", "b", "cb"],
  ["^Lid Switch$", "lid switch", "Lid Switch 2"],
  ["\\Aab\\Z", "ab", "abZ"],
  ["(?i)caméra", "CAMÉRA", "camera"],
  ["\\w+$", "Größe", "a-b"],
  ["café\\b", "Café 2", "Cafés"],
  ["caf\\B", "Café", "Caf 2"],
  ["(?a)caf\\b", "Café", "Cafe"],
  ["a\\-b\\ c\\/", "a-b c/", "a-b"],
  ["a{,2}b", "aab", "aaab"],
  ["a{x}]", "a{x}]", "a"],
  ["[]a-c\\d-]+$", "]b7-", "d"],
  ["[[:alpha:]]", "a]", "z"],
  ["(?P<x>a|b)(?P=x)\\1", "aaa", "aab"],
  ["(?x) a b  # note", "ab", "a b"],
  ["a(?#note)b", "ab", "a"],
  ["(?s)a.b", "a\nb", "ab"],
  ["(?!.*hub).*usb", "My USB", "USB Hub"],
  [".*(?<!no )cam", "web cam", "no cam"],
  ["(?>a+)a|b", "b", "aa"],
  ["a*+a|b", "b", "aa"],
  ["(?-i:A)b", "AB", "aB"],
  ["(\\w+\\s?)+x", "é b x", "-x"],
  ["\\x41\\u00e9\\101", "aÉa", "aea"],
])("%s reads as in Python", async (source, match, miss) => {
  const pattern = await compilePattern(source);
  expect([pattern(match), pattern(miss)]).toEqual([true, false]);
});

test.each([
  "*a",
  "a**",
  "(a",
  "a)",
  "[a",
  "[z-a]",
  "a{2,1}",
  "\\p{L}",
  "a\\",
  "(?<x>a)",
  "\\2",
  "a(?i)",
  "a".repeat(1025),
])("a bad pattern is refused %#", async (source) => {
  await expect(compilePattern(source)).rejects.toThrow(SyntaxError);
});

test.each(["(a+)+$", "(a|aa)+$", `${"a*".repeat(20)}$`, `${"a?".repeat(60)}a{60}$`])(
  "no name can stall %s",
  async (source) => {
    expect((await compilePattern(source))(`${"a".repeat(125)}!`)).toBe(false);
  },
);

test("lookaround gives up on text that is too long", async () => {
  expect((await compilePattern("(?=a)"))("a".repeat(513))).toBeNull();
});
