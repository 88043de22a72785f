import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, mkdtempSync, openSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { describeOpener, openersOf } from "../../../src/linux/open-files.ts";

function folder() {
  const path = mkdtempSync(join(tmpdir(), "open-files-"));
  onTestFinished(() => rmSync(path, { recursive: true }));
  return path;
}

async function holder(paths, program = "sleep") {
  const fds = paths.map((path) => openSync(path, "r"));
  const child = spawn(program, ["60"], { argv0: "sleep", stdio: ["ignore", "ignore", "ignore", ...fds] });
  onTestFinished(() => void child.kill());
  await once(child, "spawn");
  for (const fd of fds) closeSync(fd);
  return child;
}

test("names each process that has a device open, once, under any of the device's names", async () => {
  const alias = join(folder(), "alias");
  symlinkSync("/dev/full", alias);
  const { pid } = await holder(["/dev/full", "/dev/full"]);
  const found = openersOf([alias, "/dev/zero", "/dev/missing"], [pid]);
  expect([...found]).toEqual([[alias, [{ pid, program: "sleep" }]]]);
  expect(openersOf(["/dev/full"]).get("/dev/full")).toContainEqual({ pid, program: "sleep" });
});

test("leaves out this process, and one that has ended", async () => {
  const file = join(folder(), "disk");
  writeFileSync(file, "");
  const fd = openSync(file, "r");
  onTestFinished(() => closeSync(fd));
  const child = await holder([file]);
  expect(openersOf([file]).get(file).map(describeOpener)).toEqual([`sleep (pid ${child.pid})`]);
  child.kill();
  await once(child, "exit");
  expect(openersOf([file]).size).toBe(0);
});

test("a program's name cannot steer a terminal", async () => {
  const program = join(folder(), "a\x1b[2J\nb");
  symlinkSync("/bin/sleep", program);
  const { pid } = await holder(["/dev/full"], program);
  expect(openersOf(["/dev/full"], [pid]).get("/dev/full")).toEqual([{ pid, program: "a?[2J?b" }]);
});
