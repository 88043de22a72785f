import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { VHOTPLUGCLI } from "../../../src/cli/client/commands.ts";
import { VHOTPLUG } from "../../../src/cli/commands/commands.ts";
import { CommandLine } from "../../../src/cli/parser/command-line.ts";
import { escapePattern } from "../../../src/policy/selectors/python-regex.ts";

const page = readFileSync("docs/troubleshooting.md", "utf8");
const code = readdirSync("src", { recursive: true, encoding: "utf8" })
  .filter((name) => name.endsWith(".ts"))
  .flatMap((name) => readFileSync(`src/${name}`, "utf8").split("\n"))
  .filter((line) => !/^\s*(\/\/|\/?\*)/.test(line));

const firstCells = page.match(/^\| `.*?` \|/gm) ?? [];
const messages = firstCells.flatMap((cell) => [...cell.matchAll(/`(.*?)`/g)].map(([, message]) => message));
const commands = [...page.matchAll(/(?:^|`)(?:sudo )?(vhotplug(?:cli)? [^`#\n]+)(?=[`#])|^sudo (vhotplug .+)/gm)].map(
  ([, inline, wholeLine]) => (inline ?? wholeLine).trim(),
);

/** A word in capitals is either in the message itself, or stands for a value that the code fills in. */
function patternOf(message: string): RegExp {
  return new RegExp(escapePattern(message).replace(/\b[A-Z]{2,}\b/g, (word) => `(?:${word}|"?\\$\\{[^}]+\\}"?)`));
}

test("the page quotes messages and commands", () => {
  expect(messages).toContain("no rule matches it");
  expect(commands).toEqual(expect.arrayContaining(["vhotplug restore", "vhotplugcli pci release ADDRESS"]));
});

test.each(messages)("the product has the message %j", (message) => {
  const pattern = patternOf(message);
  expect(code.some((line) => pattern.test(line))).toBe(true);
});

test.each([...new Set(commands)])("the product takes the command %j", (command) => {
  const [program, ...words] = command.split(" ");
  const line = new CommandLine(program === "vhotplug" ? VHOTPLUG : VHOTPLUGCLI);
  for (const word of words) line.read(word);
  expect(() => line.finish()).not.toThrow();
});
