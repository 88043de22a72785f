import { afterEach, expect, test, vi } from "vitest";
import { delaySleep, listenForSleep } from "../../../src/daemon/logind.ts";
import { SleepWatch } from "../../../src/daemon/sleep.ts";
import { memoryLog } from "../../fakes/memory.ts";

vi.mock("../../../src/daemon/logind.ts");

afterEach(() => vi.useRealTimers());

function watch() {
  const seen = { locks: 0, listeners: [], log: memoryLog() };
  const control = { beforeSleep: vi.fn(async () => []), afterWake: vi.fn(async () => {}) };
  vi.mocked(listenForSleep).mockImplementation((listener) => {
    seen.listeners.push(listener);
    return () => {};
  });
  vi.mocked(delaySleep).mockImplementation(() => {
    seen.locks++;
    return () => seen.locks--;
  });
  const watcher = new SleepWatch(control, seen.log);
  seen.listeners[0].subscribed(5000);
  return { seen, control, watcher, signal: (sleeping) => seen.listeners.at(-1).signal(sleeping) };
}

test("sleep is held up until the guests have let go, and the lock is taken again at the wake", async () => {
  const { seen, control, signal } = watch();
  let letGo = (_stayed) => {};
  control.beforeSleep.mockReturnValue(new Promise((resolve) => (letGo = resolve)));
  signal(true);
  expect([control.beforeSleep.mock.calls, seen.locks]).toEqual([[[4500]], 1]);
  letGo([]);
  await expect.poll(() => seen.locks).toBe(0);
  expect(control.afterWake).not.toHaveBeenCalled();
  signal(false);
  expect([control.afterWake.mock.calls.length, seen.locks]).toEqual([1, 1]);
});

test("a wake that comes while a guest is still letting go keeps the lock for the next sleep", async () => {
  const { seen, control, signal } = watch();
  signal(true);
  signal(false);
  await control.beforeSleep.mock.results[0].value;
  expect([control.afterWake.mock.calls.length, seen.locks]).toEqual([1, 1]);
});

test("a device that stays is named in the log, and does not keep the host awake", async () => {
  const { seen, control, signal } = watch();
  control.beforeSleep.mockResolvedValue([
    { device: { label: "the card" }, vm: "work", reason: "work does not answer" },
  ]);
  signal(true);
  await expect.poll(() => seen.locks).toBe(0);
  expect(seen.log.lines).toContain("warn Before sleep: the card is still in work: work does not answer");
  expect(seen.log.lines.at(-1)).toContain("InhibitDelayMaxSec");
});

test.each([
  ["says that the host is awake", (listener) => listener.signal(false)],
  ["cannot be reached", (listener) => listener.lost("no such file")],
])("a sleep that an earlier daemon began ends when logind %s", async (_, happen) => {
  const { seen, control, watcher } = watch();
  happen(seen.listeners[0]);
  watcher.close();
  expect(control.afterWake).toHaveBeenCalledOnce();
});

test("a missing system bus is reported once and tried again until the watch is closed", async () => {
  vi.useFakeTimers();
  const { seen, watcher } = watch();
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
