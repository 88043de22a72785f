import { afterEach, expect, test, vi } from "vitest";
import { delaySleep, MANAGER, onSystemBus } from "../../../src/daemon/watches/logind.ts";
import { SleepWatch } from "../../../src/daemon/watches/sleep.ts";
import { memoryLog } from "../../fakes/memory.ts";

vi.mock("../../../src/daemon/watches/logind.ts");

afterEach(() => vi.useRealTimers());

function watch() {
  const seen = { locks: 0, connections: [], log: memoryLog() };
  const control = { beforeSleep: vi.fn(async () => []), afterWake: vi.fn(async () => {}) };
  vi.mocked(onSystemBus).mockImplementation((begin, lost) => {
    seen.connections.push({ begin, lost });
    return () => {};
  });
  vi.mocked(delaySleep).mockImplementation(() => {
    seen.locks++;
    return () => seen.locks--;
  });
  const watcher = new SleepWatch(control, seen.log);
  return { seen, control, watcher };
}

/** logind answers that the host is awake. Resolves to a function that sends its signal. */
async function answer({ begin }) {
  const properties = { InhibitDelayMaxUSec: 5_000_000n, PreparingForSleep: false };
  const bus = { onSignal: vi.fn(), subscribe: async () => {}, property: async (_, name) => properties[name] };
  await begin(bus);
  return (sleeping) => bus.onSignal.mock.calls[0][0]({ ...MANAGER, isBroadcast: true, body: [sleeping] });
}

async function watchAwakeHost() {
  const { seen, control } = watch();
  const signal = await answer(seen.connections[0]);
  control.afterWake.mockClear();
  return { seen, control, signal };
}

test("sleep is held up until the guests have let go, and the lock is taken again at the wake", async () => {
  const { seen, control, signal } = await watchAwakeHost();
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
  const { seen, control, signal } = await watchAwakeHost();
  signal(true);
  signal(false);
  await control.beforeSleep.mock.results[0].value;
  expect([control.afterWake.mock.calls.length, seen.locks]).toEqual([1, 1]);
});

test("a device that stays is named in the log, and does not keep the host awake", async () => {
  const { seen, control, signal } = await watchAwakeHost();
  control.beforeSleep.mockResolvedValue([
    { device: { label: "the card" }, vm: "work", reason: "work does not answer" },
  ]);
  signal(true);
  await expect.poll(() => seen.locks).toBe(0);
  expect(seen.log.lines).toContain("warn Before sleep: the card is still in work: work does not answer");
  expect(seen.log.lines.at(-1)).toContain("InhibitDelayMaxSec");
});

test.each([
  ["says that the host is awake", answer],
  ["cannot be reached", ({ lost }) => lost("no such file")],
])("a sleep that an earlier daemon began ends when logind %s", async (_, happen) => {
  const { seen, control, watcher } = watch();
  await happen(seen.connections[0]);
  watcher.close();
  expect(control.afterWake).toHaveBeenCalledOnce();
});

test("a missing system bus is reported once and tried again until the watch is closed", async () => {
  vi.useFakeTimers();
  const { seen, watcher } = watch();
  for (const attempt of [1, 2, 3]) {
    expect(seen.connections).toHaveLength(attempt);
    seen.connections.at(-1).lost("no such file");
    vi.runOnlyPendingTimers();
  }
  expect(seen.log.lines.filter((line) => line.startsWith("warn"))).toHaveLength(1);
  seen.connections.at(-1).lost("no such file");
  watcher.close();
  expect(vi.getTimerCount()).toBe(0);
});
