import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { manualPages } from "../../../scripts/doc-tables.ts";

const FOLDERS_THAT_NAME_PAGES = ["src", "man", "nix", "examples", "systemd"];

interface Link {
  from: string;
  /** Relative to the root of the repository. */
  path: string;
  anchor: string | undefined;
}

const read = (path: string): string => readFileSync(path, "utf8");
const withoutCodeBlocks = (markdown: string): string => markdown.replace(/^( *)```[\s\S]*?^\1```/gm, "");

/** As GitHub makes them: a heading that repeats gets a number. */
function anchorsOf(markdown: string): string[] {
  const slugs = [...withoutCodeBlocks(markdown).matchAll(/^#+ (.+)/gm)].map(([, heading = ""]) =>
    heading
      .replace(/\]\(.*?\)/g, "")
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, "")
      .replaceAll(" ", "-"),
  );
  return slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((other) => other === slug).length;
    return earlier === 0 ? slug : `${slug}-${earlier}`;
  });
}

function linksIn(from: string, markdown: string = read(from)): Link[] {
  const prose = withoutCodeBlocks(markdown).replace(/`[^`\n]*`/g, "");
  return [...prose.matchAll(/\]\(([^)\s]+)|^\[[^\]]+\]: +(\S+)/gm)]
    .map(([, inline, defined]) => (inline ?? defined) as string)
    .filter((target) => !/^[a-z]+:/.test(target))
    .map((target) => {
      const [file, anchor] = target.split("#");
      return { from, path: file ? join(dirname(from), file) : from, anchor };
    });
}

/** In a message, comment or man page, which writes a hyphen as `\-`. */
function pagesNamedIn(from: string, text: string = read(from)): Link[] {
  const mentions = text.replaceAll("\\-", "-").matchAll(/(?<!:\/\/\S*)\b(docs\/[\w/-]*(?:\.\w+)?)(?:#([\w-]+))?/g);
  return [...mentions].map(([, path = "", anchor]) => ({ from, path, anchor }));
}

function broken(links: Link[]): string[] {
  return links
    .filter(({ path, anchor }) => !existsSync(path) || (anchor && !anchorsOf(read(path)).includes(anchor)))
    .map(({ from, path, anchor }) => `${from}: ${path}${anchor ? `#${anchor}` : ""}`);
}

function filesIn(folder: string): string[] {
  return readdirSync(folder, { recursive: true, encoding: "utf8" })
    .map((name) => join(folder, name))
    .filter((path) => !path.includes(".generated.") && statSync(path).isFile());
}

test.each(manualPages())("every link in %s resolves", (page) => {
  expect(broken(linksIn(page))).toEqual([]);
});

test("every page that the product names exists", () => {
  const links = FOLDERS_THAT_NAME_PAGES.flatMap(filesIn).flatMap((file) => pagesNamedIn(file));
  expect(links).not.toEqual([]);
  expect(broken(links)).toEqual([]);
});

test("every page can be reached from the README", () => {
  const pages = manualPages();
  const reached = new Set(["README.md"]);
  for (const page of reached) {
    for (const { path } of linksIn(page)) if (pages.includes(path)) reached.add(path);
  }
  expect(pages.filter((page) => !reached.has(page))).toEqual([]);
});

test("a missing page or heading is noticed", () => {
  const page = "[a](api.md#errors) [b](api.md#no) [`c`\nd](no.md) [e](#no) [f](https://example.org) `[g](code)`";
  expect(broken(linksIn("docs/reference/cli.md", page))).toEqual([
    "docs/reference/cli.md: docs/reference/api.md#no",
    "docs/reference/cli.md: docs/reference/no.md",
    "docs/reference/cli.md: docs/reference/cli.md#no",
  ]);
  const message = "See docs/hypervisors/cloud\\-hypervisor.md, docs/no.md or docs/reference/api.md#no.";
  expect(broken(pagesNamedIn("man", message))).toEqual(["man: docs/no.md", "man: docs/reference/api.md#no"]);
});

test("anchors drop punctuation, number repeats and skip comments in code", () => {
  const page = "# Ghaf's `fork`\n## USB/IP, [too](x.md)\n```sh\n# comment\n```\n## Limits\n## Limits\n";
  expect(anchorsOf(page)).toEqual(["ghafs-fork", "usbip-too", "limits", "limits-1"]);
});
