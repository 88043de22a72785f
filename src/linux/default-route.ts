import { existsSync, readdirSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { readAttribute } from "./sysfs.ts";

export function defaultRouteInterfaces(root = "/"): string[] {
  return routedInterfaces(root, { onlyDefault: true });
}

/** The sysfs paths of the interfaces that have a route, and of those below them, as in a bridge or bond. */
export function routedInterfaces(root: string, { onlyDefault = false } = {}): string[] {
  const counts = (mask = ""): boolean => (onlyDefault ? /^0+$/ : /^[\da-f]+$/i).test(mask);
  const rows = (table: string): string[][] =>
    (readAttribute(join(root, "proc/net"), table) ?? "").split("\n").map((line) => line.trim().split(/\s+/));
  const names = [
    ...rows("route").flatMap(([name = "", , , , , , , mask]) => (counts(mask) ? name : [])),
    // Every card that is up has link-local and multicast routes.
    ...rows("ipv6_route").flatMap((row) => (counts(row[1]) && !/^f[ef]/.test(row[0] ?? "") ? (row.at(-1) ?? []) : [])),
  ];
  return [...new Set(names.flatMap((name) => withLowerInterfaces(join(root, "sys/class/net", name))))];
}

function withLowerInterfaces(link: string): string[] {
  if (!existsSync(link)) return [];
  const path = realpathSync(link);
  const lower = readdirSync(path).filter((name) => name.startsWith("lower_"));
  return [path, ...lower.flatMap((name) => withLowerInterfaces(join(path, name)))];
}
