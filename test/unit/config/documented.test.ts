import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { manualPages } from "../../../scripts/doc-tables.ts";
import { writeManPages } from "../../../scripts/man-pages.ts";
import { COMMON_KEYS, CONFIG_SHAPE, isSelector, keysOf, type Shape } from "../../../src/config/schema/shape.ts";
import { load, tempFile } from "./support.ts";

const STARTS_A_CONFIG = new RegExp(`^(?:#.*\\n|\\s)*(?:\\{\\s*)?"?(?:${keysOf(CONFIG_SHAPE).join("|")})"?:`);

/** Every fenced block that begins with a config's key, in a shell's here-document too. */
const configs = manualPages().flatMap((page) => {
  const text = readFileSync(page, "utf8");
  return [...text.matchAll(/^( *)```.*\n([\s\S]*?)^\1```/gm)].flatMap(({ 1: indent, 2: body = "", index }) => {
    const block = body.replace(new RegExp(`^${indent}`, "gm"), "");
    const config = /<<\s*'?(\w+)'?.*\n([\s\S]*?)^\1$/m.exec(block)?.[2] ?? block;
    return STARTS_A_CONFIG.test(config) ? [[`${page}:${text.slice(0, index).split("\n").length}`, config]] : [];
  });
});

/** A page may show rules alone, for the reader's own VMs. */
function withVms(config: string): string {
  const file = parse(config);
  const rules = Object.values<object>(file).flat() as { targetVm?: string; allowedVms?: string[] }[];
  const names = new Set(rules.flatMap((rule) => rule?.targetVm ?? rule?.allowedVms ?? []));
  const vms = [...names].map((name) => ({ name, type: "qemu", socket: `/run/${name}.qmp` }));
  return file.vms || vms.length === 0 ? config : `${config}\nvms: ${JSON.stringify(vms)}`;
}

test("the README and the manual show configs", () => {
  expect(configs.map(([place]) => place?.split(":")[0])).toEqual(
    expect.arrayContaining(["README.md", "docs/reference/rules.md"]),
  );
});

test.each(configs)(
  "the config at %s passes a check with no warning that the page does not show",
  async (place, config) => {
    const page = readFileSync(place.split(":")[0], "utf8");
    const { warnings } = await load(withVms(config), { pedantic: true });
    expect(warnings.filter((warning) => !page.includes(warning.slice(warning.indexOf("warning: "))))).toEqual([]);
  },
);

test("only a file that the Python tool could read is compared with its matching", async () => {
  const rules = "usbPassthrough: [{targetVm: a, allow: [{vendorId: 1050}]}]";
  expect((await load(withVms(rules))).warnings).toEqual([]);
  expect((await load(parse(rules))).warnings.join()).toContain("In the Python vhotplug");
});

/** The mappings of a config at every depth, with lists opened. */
function mappingsIn(shape: Shape): Shape[] {
  const { properties } = shape.items ?? shape;
  return properties ? [shape.items ?? shape, ...Object.values(properties).flatMap(mappingsIn)] : [];
}

const ownKeysOf = (shapes: Shape[]): string[] =>
  [...new Set(shapes.flatMap(keysOf))].filter((key) => !COMMON_KEYS.includes(key));

test("the man page has an entry for every key, with its values and its default", () => {
  const folder = dirname(tempFile(""));
  writeManPages("man", folder);
  const page = readFileSync(join(folder, "vhotplug-config.5"), "utf8");
  expect(ownKeysOf(mappingsIn(CONFIG_SHAPE)).filter((key) => !page.includes(`.TP\n\\fB${key}\\fR`))).toEqual([]);
  expect(page).toMatch(/^\\fBunmatched\\fR \(allow \| block \| ask\)\n.* The default is ask\.$/m);
});

test("the page on rules names every field of a selector", () => {
  const page = readFileSync("docs/reference/rules.md", "utf8");
  const fields = ownKeysOf(mappingsIn(CONFIG_SHAPE).filter(isSelector));
  expect(fields).toContain("pathTag");
  expect(fields.filter((field) => !page.includes(`\`${field}\``))).toEqual([]);
});
