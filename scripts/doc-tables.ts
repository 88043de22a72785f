// The manual's tables that come from the source. A page marks the place of one with the two lines
// `<!-- table:NAME -->` and `<!-- /table -->`, and `npm run docs` fills it in.
import { readdirSync } from "node:fs";
import { ACTIONS } from "../src/api/actions/actions.ts";
import { type ActionName, REQUESTS } from "../src/api/protocol/schema.ts";
import { type ConfigKey, configKeyGroups } from "./config-keys.ts";

/** The first row is the heading. */
type Table = string[][];

export const TABLES: Record<string, () => Table> = {
  actions: actionTable,
  "rule-options": ruleOptionTable,
};

/** Relative to the root of the repository. */
export function manualPages(): string[] {
  const names = readdirSync("docs", { recursive: true, encoding: "utf8" }).filter((name) => name.endsWith(".md"));
  return ["README.md", ...names.sort().map((name) => `docs/${name}`)];
}

export function withCurrentTables(page: string): string {
  return page.replace(/^(<!-- table:(\S+) -->\n)[\s\S]*?^(?=<!-- \/table -->)/gm, (_, mark: string, name: string) => {
    const table = TABLES[name];
    if (!table) throw new Error(`scripts/doc-tables.ts has no table "${name}"`);
    return `${mark}${markdown(table())}\n`;
  });
}

function markdown([heading = [], ...rows]: Table): string {
  const line = (cells: string[]): string => `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`;
  return [line(heading), `|${"---|".repeat(heading.length)}`, ...rows.map(line)].join("\n");
}

function code(text: string): string {
  return `\`${text}\``;
}

/** Gathers the items that have the same key, in the order of each key's first item. */
function grouped<T>(items: T[], keyOf: (item: T) => unknown): [T, ...T[]][] {
  const groups = new Map<string, [T, ...T[]]>();
  for (const item of items) {
    const key = JSON.stringify(keyOf(item));
    groups.set(key, [...(groups.get(key) ?? []), item] as [T, ...T[]]);
  }
  return [...groups.values()];
}

const NAMING_FIELDS = ["device", "device_node", "address", "bus", "port", "vid", "pid", "did"];

function fieldsOf(action: ActionName): string {
  const fields = Object.keys(REQUESTS[action].properties);
  return [...new Set(fields.map((field) => (NAMING_FIELDS.includes(field) ? "DEVICE" : code(field))))].join(", ");
}

function permissionOf(action: ActionName): string {
  const [permission, , reach] = ACTIONS[action];
  return `${[permission].flat().map(code).join(" or ")}${reach === "host" ? "†" : ""}`;
}

function actionTable(): Table {
  const cellsOf = (action: ActionName): string[] => [
    permissionOf(action),
    fieldsOf(action),
    REQUESTS[action].title ?? "",
  ];
  const rows = grouped(Object.keys(ACTIONS) as ActionName[], cellsOf);
  return [
    ["Action", "Permission", "Fields", "Effect"],
    ...rows.map((actions) => [actions.map(code).join(", "), ...cellsOf(actions[0])]),
  ];
}

/** With the names of keys and commands as code. The man page has the whole description. */
function firstSentence({ description }: ConfigKey): string {
  return description.replace(/\.(?: .*)?$/, "").replace(/\b[a-z]+[A-Z]\w*|vmm args|usb run/g, code);
}

function ruleOptionTable(): Table {
  const options = [...configKeyGroups()]
    .filter(([title]) => title.endsWith(" rules"))
    .flatMap(([title, keys]) => keys.map((key) => ({ kind: title.replace(" rules", ""), key })))
    .filter(({ key }) => key.name !== "allow" && key.name !== "deny");
  const rows = grouped(options, ({ key }) => key.name).map((group) => {
    const [{ key }] = group;
    return [code(key.name), group.map(({ kind }) => kind).join(", "), firstSentence(key)];
  });
  return [["Key", "Rules", "Meaning"], ...rows];
}
