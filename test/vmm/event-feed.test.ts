import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";
import { expect, onTestFinished, test } from "vitest";
import { followEvents } from "../../src/vmm/event-feed.ts";
import { memoryLog } from "../support/memory.ts";

const LASTING = ["-c", "echo $$ $LC_ALL; exec sleep 600"];

function follow(program, args) {
  const [heard, log] = [[], memoryLog()];
  const stop = followEvents(program, args, log, { line: (text) => heard.push(text), lost: () => heard.push("lost") });
  onTestFinished(stop);
  return { heard, log, stop };
}

function isRunning(pid) {
  try {
    return !readFileSync(`/proc/${pid}/stat`, "utf8").includes(") Z");
  } catch {
    return false;
  }
}

test("followers share one process, which ends with the last of them", async () => {
  const [first, second] = [follow("sh", LASTING), follow("sh", LASTING)];
  await expect.poll(() => first.heard).toEqual([expect.stringMatching(/^\d+ C$/)]);
  expect(second.heard).toEqual(first.heard);
  const pid = Number.parseInt(first.heard[0], 10);

  first.stop();
  process.kill(pid);
  await expect.poll(() => second.heard).toEqual([first.heard[0], "lost", expect.stringMatching(/^\d+ C$/)]);
  expect(first.heard).toHaveLength(1);

  second.stop();
  await expect.poll(() => isRunning(Number.parseInt(second.heard[2], 10))).toBe(false);
});

test("a program that cannot start is reported, and tells the followers nothing", async () => {
  const { heard, log } = follow("no-such-watcher", []);
  await expect.poll(() => log.lines).toEqual([expect.stringMatching(/^warn No events from no-such-watcher/)]);
  expect(heard).toEqual([]);
});

test("the program ends when its parent is killed", async () => {
  const contents = `require("./event-feed.ts").followEvents("sh", ${JSON.stringify(LASTING)}, console, { line: console.log })`;
  const resolveDir = fileURLToPath(new URL("../../src/vmm", import.meta.url));
  const { outputFiles } = buildSync({ stdin: { contents, resolveDir }, bundle: true, platform: "node", write: false });
  const parent = spawn(process.execPath, ["-e", outputFiles[0].text]);
  const pid = Number.parseInt((await once(parent.stdout, "data"))[0], 10);
  expect(isRunning(pid)).toBe(true);
  parent.kill("SIGKILL");
  await expect.poll(() => isRunning(pid)).toBe(false);
});
