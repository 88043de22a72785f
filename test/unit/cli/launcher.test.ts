// The built command on a copy of its files, whose code cache is damaged in the ways that can happen to it.
import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { beforeEach, expect, inject, test } from "vitest";
import { BUILD_FILE, codeCacheOf, readBuild, sourceOf } from "../../../src/cli/bundles.ts";

let dist: string;
const cache = () => join(dist, codeCacheOf("main", readBuild(dist).hash));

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

function check({ preload = "", flags = [], config = "config.json" } = {}) {
  writeFileSync(join(dist, "spy.cjs"), SPY + preload);
  const args = [...flags, "-r", "./spy.cjs", "vhotplug.cjs", "check", config];
  return execFileSync(process.execPath, args, { cwd: dist, encoding: "utf8", env: {}, stdio: "pipe" });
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

/** Changes the files once the command has started. */
const meanwhile = (change: string) => `
  const { renameSync, writeFileSync } = require("node:fs");
  vm.Script = class extends vm.Script {
    constructor(...args) { super(...args); ${change} }
  };`;
const OTHER_RELEASE = `"throw new Error('another release')"`;

test.each([
  ["replaced", `writeFileSync("new.js", ${OTHER_RELEASE}); renameSync("new.js", "${sourceOf("extras")}")`],
  ["overwritten in place", `writeFileSync("${sourceOf("extras")}", ${OTHER_RELEASE})`],
])("a running command keeps its own release when a bundle is %s", (_name, change) => {
  expect(check({ preload: meanwhile(change) })).toContain("config.json is valid");
});

test("a command does not start in the middle of an upgrade", () => {
  writeFileSync(join(dist, sourceOf("extras")), "console.log('another release')");
  expect(() => check()).toThrow("extras.js is of another release");
});

test("after an upgrade, a running command loads only npm packages that suit it", () => {
  writeFileSync(join(dist, "config.yaml"), "general: {}");
  const upgrade = (dependencies) => ({
    config: "config.yaml",
    preload: meanwhile(`writeFileSync("${BUILD_FILE}", ${JSON.stringify(`other\n${dependencies}\n`)})`),
  });
  const original = readFileSync(join(dist, BUILD_FILE));
  expect(check(upgrade(readBuild(dist).dependencies))).toContain("is valid");
  writeFileSync(join(dist, BUILD_FILE), original);
  expect(() => check(upgrade('{"yaml":"^99"}'))).toThrow("vhotplug was upgraded since it started; restart it");
});
