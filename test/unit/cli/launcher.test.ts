// The built command on a copy of its files, whose code cache is damaged in the ways that can happen to it.
import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { beforeEach, expect, inject, test } from "vitest";
import { codeCacheOf, sourceOf } from "../../../src/cli/bundles.ts";

let dist: string;
const cache = () => join(dist, codeCacheOf("main"));

/** Prints whether V8 took a cache for each bundle. */
const SPY = `
  const vm = require("node:vm");
  vm.Script = class extends vm.Script {
    constructor(...args) { super(...args); console.log("cached:", this.cachedDataRejected === false); }
  };`;

beforeEach(() => {
  dist = mkdtempSync(join(tmpdir(), "vhotplug-launcher-"));
  cpSync(inject("dist"), dist, { recursive: true });
  symlinkSync(resolve("node_modules"), join(dist, "node_modules"));
  writeFileSync(join(dist, "config.json"), "{}");
  return () => rmSync(dist, { recursive: true });
});

function check({ preload = "", flags = [] } = {}) {
  writeFileSync(join(dist, "spy.cjs"), SPY + preload);
  const args = [...flags, "-r", "./spy.cjs", "vhotplug.cjs", "check", "config.json"];
  return execFileSync(process.execPath, args, { cwd: dist, encoding: "utf8", env: {} });
}

test("the Node that built the package takes its code cache", () => {
  expect(check()).toMatch(/^cached: true\n.*config.json is valid/s);
});

test.each([
  ["is missing, as for another Node", () => rmSync(cache())],
  ["is empty", () => truncateSync(cache())],
  ["is cut short", () => truncateSync(cache(), 100_000)],
  ["is something else", () => writeFileSync(cache(), readFileSync("LICENSE"))],
])("the command works when the code cache %s", (_name, damage) => {
  damage();
  expect(check()).toMatch(/^cached: false\n.*config.json is valid/s);
});

test("the command works under other flags of V8", () => {
  expect(check({ flags: ["--no-opt"] })).toMatch(/^cached: false\n.*config.json is valid/s);
});

test("a running command keeps its own release when the package is replaced", () => {
  const upgrade = `
    const { renameSync, writeFileSync } = require("node:fs");
    vm.Script = class extends vm.Script {
      constructor(...args) {
        super(...args);
        writeFileSync("new.js", "throw new Error('another release')");
        renameSync("new.js", "${sourceOf("extras")}");
      }
    };`;
  expect(check({ preload: upgrade })).toContain("config.json is valid");
});
