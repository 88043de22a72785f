import { afterEach, expect, test, vi } from "vitest";
import { watchSleep } from "../../src/daemon/sleep.ts";
import { memoryLog } from "../support/memory.ts";

afterEach(() => vi.useRealTimers());

const view = (id, state, rule = {}) => ({ device: { id }, state, verdict: { to: "vm", rule } });

async function watch(views) {
  const seen = { locks: 0, listeners: [], log: memoryLog() };
  const control = { devices: () => views, suspend: vi.fn(async () => {}), resume: vi.fn(async () => {}) };
  const logind = {
    listenForSleep(listener) {
      seen.listeners.push(listener);
      return () => {};
    },
    delaySleep() {
      seen.locks++;
      return () => seen.locks--;
    },
  };
  const watcher = await watchSleep({ control, log: seen.log }, logind);
  seen.listeners[0].subscribed();
  return { seen, control, watcher, signal: (sleeping) => seen.listeners.at(-1).signal(sleeping) };
}

test("only what left for the sleep and is still there comes back", async () => {
  const views = [
    view("camera", "attached"),
    view("keyboard", "attached", { skipOnSuspend: true }),
    view("microphone", "suspended"),
    view("stick", "attached"),
  ];
  const { control, signal } = await watch(views);
  signal(true);
  await expect.poll(() => control.suspend.mock.calls).toEqual([[["camera", "stick"]]]);
  views.pop();
  signal(false);
  await expect.poll(() => control.resume.mock.calls).toEqual([[["camera"]]]);
});

test("sleep is held up until the guests have let go, and a wake waits its turn", async () => {
  const { seen, control, signal } = await watch([view("card", "attached")]);
  let letGo = () => {};
  control.suspend.mockReturnValue(new Promise((resolve) => (letGo = resolve)));
  signal(true);
  signal(false);
  await expect.poll(() => control.suspend).toHaveBeenCalled();
  expect(seen.locks).toBe(1);
  expect(control.resume).not.toHaveBeenCalled();
  letGo();
  await expect.poll(() => control.resume).toHaveBeenCalledWith(["card"]);
  expect(seen.locks).toBe(1);
});

test("a guest that refuses is logged and does not keep the host awake", async () => {
  const { seen, control, signal } = await watch([view("card", "attached")]);
  control.suspend.mockRejectedValue(new Error("work does not answer"));
  signal(true);
  await expect.poll(() => seen.locks).toBe(0);
  expect(seen.log.lines).toContain("warn Before sleep: work does not answer");
});

test("a missing system bus is reported once and tried again until the watch is closed", async () => {
  vi.useFakeTimers();
  const { seen, watcher } = await watch([]);
  for (const attempt of [1, 2, 3]) {
    expect(seen.listeners).toHaveLength(attempt);
    seen.listeners.at(-1).lost("no such file");
    vi.runOnlyPendingTimers();
  }
  expect(seen.log.lines.filter((line) => line.startsWith("warn"))).toHaveLength(1);
  seen.listeners.at(-1).lost("no such file");
  watcher.close();
  expect(vi.getTimerCount()).toBe(0);
});
