import { mkdtempSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { runOfListener, VmmWatch } from "../../../src/vmm/shared/vmm-watch.ts";

test.each([
  ["is looked at again", false, 0, 1],
  ["is not looked at again once it has accepted a connection", true, 0, 0],
  ["is not looked at again once it is old", false, 60_000, 0],
])("a new socket that refused %s", (_name, accepts, ageMs, rechecks) => {
  const folder = mkdtempSync(join(tmpdir(), "watch-"));
  const socket = join(folder, "control");
  writeFileSync(socket, "");
  const changed = vi.fn();
  const watch = new VmmWatch({ vm: { name: "vm", socket }, changed });
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date"], now: Date.now() + ageMs });
  onTestFinished(() => {
    vi.useRealTimers();
    watch.close();
    rmSync(folder, { recursive: true });
  });

  watch.connectFailure(Object.assign(new Error("refused"), { code: "ECONNREFUSED" }));
  if (accepts) watch.connectedTo(process.pid);
  vi.runOnlyPendingTimers();
  expect(changed).toHaveBeenCalledTimes(rechecks);
});

test("a run is known by its process, or by its socket where the process cannot be seen", () => {
  const folder = mkdtempSync(join(tmpdir(), "run-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const socket = join(folder, "socket");
  const ids = () => [process.pid, process.ppid, 0].map((pid) => runOfListener(pid, socket).id);
  writeFileSync(socket, "");
  const [own, parents, unseen] = ids();
  expect(own).not.toBe(parents);
  expect(ids()).toEqual([own, parents, unseen]);
  utimesSync(socket, 1, 1);
  expect(ids()).toEqual([own, parents, expect.not.stringContaining(unseen)]);
});
