import { existsSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { followEvents } from "../../../../src/vmm/hypervisors/xen/event-feed.ts";
import { memoryLog } from "../../../fakes/memory.ts";

const LASTING = ["-c", "echo $$ $LC_ALL; exec sleep 600"];

function follow(program, args) {
  const [heard, log] = [[], memoryLog()];
  const stop = followEvents(program, args, log, { line: (text) => heard.push(text), lost: () => heard.push("lost") });
  onTestFinished(stop);
  return { heard, log, stop };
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
  await expect.poll(() => existsSync(`/proc/${Number.parseInt(second.heard[2], 10)}`)).toBe(false);
});

test("a program that cannot start is reported, and tells the followers nothing", async () => {
  const { heard, log } = follow("no-such-watcher", []);
  await expect.poll(() => log.lines).toEqual([expect.stringMatching(/^warn No events from no-such-watcher/)]);
  expect(heard).toEqual([]);
});
