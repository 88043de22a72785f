// What keeps a guide from slipping past its lab test.
import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { fits, Guide, readBlocks } from "../../lab/guides/guide.ts";

const names = readdirSync(new URL("../../../docs/guides", import.meta.url)).map((file) => file.replace(/\.md$/, ""));

test.each(names)("%s has a lab test, which fails if it leaves a block out", (name) => {
  const source = readFileSync(new URL(`../../lab/guides/${name}.test.ts`, import.meta.url), "utf8");
  expect(source).toContain("guide.expectNothingLeft()");
  expect(() => new Guide(null, name).expectNothingLeft()).toThrow("neither run nor marked as untried");
});

test("only a block that is marked as untried is passed over", () => {
  const page = "Do (untried):\n\n```sh\none\n```\n\n1. Then:\n\n   ```sh\n   two\n   ```\n";
  expect(readBlocks(page).map(({ text }) => text)).toEqual(["two\n"]);
  expect(() => readBlocks(`${page}\n~~~\nthree\n~~~\n`)).toThrow("each block follows a paragraph");
});

test("output may differ from the page only in spacing, and where the page has dots", () => {
  expect(fits("a  b\n...\nd\n", "a b\nc\n\nd\n")).toBe(true);
  expect(fits("a\n", "a\nb\n")).toBe(false);
  expect(fits("a.c\n...\n", "abc\nd\n")).toBe(false);
  expect(fits("", "a\n")).toBe(false);
});
