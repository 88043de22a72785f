// Fills the templates in man/ from the command trees and the config's schema, so that no page can miss an option.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { version } from "../package.json";
import { VHOTPLUGCLI } from "../src/cli/client/commands.ts";
import { VHOTPLUG } from "../src/cli/commands/commands.ts";
import { type Command, type Flag, flagSyntax, usage } from "../src/cli/parser/syntax.ts";
import { USB_CLASSES } from "../src/model/usb-classes.ts";
import { type ConfigKey, configKeyGroups } from "./config-keys.ts";

type Item = [term: string, text: string];

export function writeManPages(templates: string, folder: string): void {
  const values: Record<string, string> = {
    VERSION: version,
    DAEMON_OPTIONS: list(options(VHOTPLUG.flags)),
    DAEMON_COMMANDS: sections([VHOTPLUG]).join("\n"),
    CLIENT_OPTIONS: list(options(VHOTPLUGCLI.flags)),
    CLIENT_COMMANDS: sections([VHOTPLUGCLI]).join("\n"),
    CONFIG_KEYS: [...configKeyGroups()]
      .flatMap(([title, keys]) => [`.SS "${title}"`, ...keys.map(configKey)])
      .join("\n"),
    USB_CLASSES: roff(Object.keys(USB_CLASSES).join(", ")),
  };
  mkdirSync(folder, { recursive: true });
  for (const name of readdirSync(templates)) {
    const page = readFileSync(join(templates, name), "utf8").replace(/@(\w+)@/g, (mark, key: string) => {
      if (values[key] === undefined) throw new Error(`${name} has the unknown mark ${mark}`);
      return values[key];
    });
    writeFileSync(join(folder, name.replace(/\.in$/, "")), page);
  }
}

function options(flags: readonly Flag[] = []): Item[] {
  return flags.map((flag) => [flagSyntax(flag), flag.summary]);
}

function sections(path: readonly Command[]): string[] {
  const { commands, summary, operand, flags } = path.at(-1) as Command;
  if (commands) return commands.flatMap((command) => sections([...path, command]));
  const operands: Item[] = operand ? [[operand.name, operand.summary]] : [];
  return [section(usage(path), summary, [...operands, ...options(flags)])];
}

function section(title: string, summary: string, items: readonly Item[]): string {
  return [`.SS "${roff(title)}"`, sentence(summary), list(items)].filter(Boolean).join("\n");
}

function list(items: readonly Item[]): string {
  return items.map(([term, text]) => `.TP\n\\fB${roff(term)}\\fR\n${sentence(text)}`).join("\n");
}

function configKey({ name, description, values, default: preset }: ConfigKey): string {
  const term = `\\fB${roff(name)}\\fR${values && ` (${roff(values)})`}`;
  return `.TP\n${term}\n${roff(preset === undefined ? description : `${description} The default is ${preset}.`)}`;
}

function sentence(text: string): string {
  return roff(`${text.charAt(0).toUpperCase()}${text.slice(1)}.`);
}

function roff(text: string): string {
  return text.replaceAll("\\", "\\e").replaceAll("-", "\\-").replaceAll('"', "\\(dq").replace(/^[.']/, "\\&$&");
}
