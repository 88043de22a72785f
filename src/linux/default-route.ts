import { existsSync, readdirSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { readAttribute } from "./sysfs.ts";

/** The sysfs paths of the interfaces that have a default route, and of those below them, as in a bridge or bond. */
export function defaultRouteInterfaces(root = "/"): string[] {
  const rows = (table: string): string[][] =>
    (readAttribute(join(root, "proc/net"), table) ?? "").split("\n").map((line) => line.trim().split(/\s+/));
  const names = [
    ...rows("route").flatMap(([name = "", , , , , , , mask]) => (mask === "00000000" ? name : [])),
    ...rows("ipv6_route").flatMap((row) => (row[1] === "00" ? (row.at(-1) ?? []) : [])),
  ];
  return [...new Set(names.flatMap((name) => withLowerInterfaces(join(root, "sys/class/net", name))))];
}

function withLowerInterfaces(link: string): string[] {
  if (!existsSync(link)) return [];
  const path = realpathSync(link);
  const lower = readdirSync(path).filter((name) => name.startsWith("lower_"));
  return [path, ...lower.flatMap((name) => withLowerInterfaces(join(path, name)))];
}
