import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { configKeyGroups } from "../../../scripts/config-keys.ts";
import { manualPages, TABLES, withCurrentTables } from "../../../scripts/doc-tables.ts";

const pages = manualPages().map((path) => ({ path, text: readFileSync(path, "utf8") }));

test.each(Object.keys(TABLES))("the table of %s stands on one page, and is current", (name) => {
  const showing = pages.filter(({ text }) => text.includes(`<!-- table:${name} -->`));
  expect(showing).toHaveLength(1);
  for (const { path, text } of showing) {
    expect(text, `${path} is out of date: run "npm run docs"`).toBe(withCurrentTables(text));
  }
});

test("a key that means something else in a PCI rule is listed for those rules too", () => {
  const allowedVms = configKeyGroups()
    .get("PCI rules")
    ?.find(({ name }) => name === "allowedVms");
  expect(allowedVms?.description).toContain("Needs returnToHost");
});

test("a stale table is replaced, and the text around it is kept", () => {
  const page = withCurrentTables("Before\n<!-- table:actions -->\n| stale |\n<!-- /table -->\nAfter\n");
  expect(page).toMatch(/^Before\n<!-- table:actions -->\n\| Action \|.*\|\n<!-- \/table -->\nAfter\n$/s);
  expect(page).toContain("| `reload` | `admin`† |");
  expect(page).not.toContain("stale");
});

test("a mark that names no table is an error", () => {
  expect(() => withCurrentTables("<!-- table:typo -->\n<!-- /table -->\n")).toThrow('no table "typo"');
});
