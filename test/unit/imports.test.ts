// The order of the folders in src/, which docs/contributing/architecture.md explains.
// Type imports and lazy imports count too.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";

/** A folder may import only from itself and from earlier rows, so folders cannot form a cycle. */
const ROWS = [
  ["common"],
  ["model"],
  ["linux", "policy"],
  ["state"],
  ["devices"],
  ["guest", "remote"],
  ["vmm"],
  ["config"],
  ["broker"],
  ["api", "http"],
  ["console", "metrics", "doctor"],
  ["daemon"],
  ["cli"],
];
const BROKER_ROWS = [["actual"], ["desired"], ["reconcile"], ["requests", "status"], ["events"]];

const src = fileURLToPath(new URL("../../src", import.meta.url));
const files = readdirSync(src, { recursive: true }).filter((file) => /\.tsx?$/.test(file));
const imports = new Map(files.map((file) => [file, importsOf(file)]));
const folderOf = (file) => file.split("/")[0];
const rowOf = (file) => ROWS.findIndex((row) => row.includes(folderOf(file)));
const importsWhere = (isWrong) =>
  files.flatMap((from) => imports.get(from).flatMap((to) => (isWrong(from, to) ? `${from} imports ${to}` : [])));

function importsOf(file) {
  const found = readFileSync(join(src, file), "utf8").matchAll(/\b(?:from |import[ (]\s*)"(\.[^"]+)"/g);
  return [...found].map(([, path]) => join(dirname(file), path)).filter((path) => files.includes(path));
}

test("every folder has a row", () => {
  expect(new Set(files.map(folderOf))).toEqual(new Set(ROWS.flat()));
});

test("a folder imports only from earlier rows", () => {
  expect(importsWhere((from, to) => folderOf(from) !== folderOf(to) && rowOf(to) >= rowOf(from))).toEqual([]);
});

test("the broker's own folders import only from earlier rows", () => {
  const partOf = (file) => /^broker\/(\w+)\//.exec(file)?.[1];
  const row = (file) => BROKER_ROWS.findIndex((parts) => parts.includes(partOf(file)));
  const isAcross = (from, to) => partOf(from) && partOf(to) && partOf(from) !== partOf(to);
  expect(importsWhere((from, to) => isAcross(from, to) && row(to) >= row(from))).toEqual([]);
});

test("only the registry imports from a hypervisor's folder", () => {
  const hypervisors = files.filter((file) => /^vmm\/.+\/hypervisor\.ts$/.test(file)).map((file) => `${dirname(file)}/`);
  const enters = (from, to) => hypervisors.some((folder) => to.startsWith(folder) && !from.startsWith(folder));
  expect(new Set(importsWhere(enters).map((line) => line.split(" ")[0]))).toEqual(new Set(["vmm/registry.ts"]));
});

test("the QMP client imports nothing from a hypervisor's folder, not even through the registry", () => {
  const reached = new Set(files.filter((file) => file.startsWith("vmm/qmp/")));
  expect(reached.size).toBeGreaterThan(0);
  for (const file of reached) for (const next of imports.get(file)) reached.add(next);
  expect([...reached].filter((file) => file.startsWith("vmm/hypervisors/"))).toEqual([]);
});

test("no files import each other in a cycle", () => {
  const cycles = [];
  const done = new Set();
  const visit = (file, path) => {
    if (path.includes(file)) cycles.push([...path.slice(path.indexOf(file)), file].join(" imports "));
    else if (!done.has(file)) {
      for (const next of imports.get(file)) visit(next, [...path, file]);
      done.add(file);
    }
  };
  for (const file of files) visit(file, []);
  expect(cycles).toEqual([]);
});
