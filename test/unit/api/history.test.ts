import { appendFileSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { History } from "../../../src/api/history.ts";
import { Failure } from "../../../src/common/failure.ts";
import { openLog } from "../../../src/daemon/log.ts";
import { HistoryFile, MAX_HISTORY_BYTES } from "../../../src/state/history-file.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { blockDevice } from "../../fakes/devices.ts";
import { memoryLog } from "../../fakes/memory.ts";
import { CLASSIC, camera, headset, serve, vm } from "./support.ts";

const events = ({ entries }) => entries.map(({ event, vm }) => (vm ? `${event} ${vm}` : event));

async function withRunningVms(options) {
  const daemon = await serve(options);
  await expect.poll(() => daemon.world.control.vms().every(({ state }) => state === "running")).toBe(true);
  return daemon;
}

async function withCamera(options = {}) {
  const device = camera();
  const daemon = await withRunningVms({ devices: [headset()], ...options });
  await daemon.world.plug(device);
  await expect.poll(() => daemon.holds("chat")).toEqual([device.id]);
  return { daemon, device, client: await daemon.owner() };
}

test("a device that is gone has its plugs, moves, refusals and who asked, after a restart too", async () => {
  const { daemon, device, client } = await withCamera();
  await client.ask("usb_attach", { device: "1-1", vm: "work" });
  await client.ask("usb_detach", { device: "1-1" });
  await client.ask("usb_attach", { device: "1-1" });
  const before = new Date().toISOString();
  await daemon.world.unplug(device);
  const after = new Date().toISOString();
  await daemon.restartApi();

  const later = await daemon.owner();
  for (const name of ["CAM1", "1-1", "046D:0825", device.id, device.socket]) {
    expect(events(await later.ask("history", { device: name }))).toEqual([
      ...["plugged", "attached chat", "requested", "refused", "requested", "detached", "requested", "attached chat"],
      ...["unplugged chat", "started"],
    ]);
  }
  const { entries } = await later.ask("history", { device: "CAM1" });
  expect(entries[2]).toMatchObject({
    by: expect.stringContaining(`pid ${process.pid}`),
    detail: expect.stringMatching(/attach .* to work/),
  });
  expect(entries[3].detail).toContain("not to work");
  expect([before, entries[8].time, after]).toEqual([before, entries[8].time, after].sort());
  expect(events(await later.ask("history", { limit: 2 }))).toEqual(["unplugged chat", "started"]);
});

test("a node finds the earlier plugs of its device, and an unknown name lists the known ones", async () => {
  const { daemon, device, client } = await withCamera();
  await daemon.world.unplug(device);
  const again = camera();
  await daemon.world.plug(again);
  expect(events(await client.ask("history", { device: again.node }))).toContain("unplugged chat");
  expect(await client.ask("history", { device: "CAM2" })).toMatchObject({
    code: "not_found",
    error: expect.stringMatching(/no device called CAM2; it has CAM1 \(.*Webcam C270\), 1-3/),
  });
  expect(await client.ask("history", { limit: 0 })).toMatchObject({ code: "bad_request" });
});

test("retries with the same result are one entry, and a disk that no rule is about has none", async () => {
  const daemon = await withRunningVms({ devices: [blockDevice({ fsLabel: "OTHER" })] });
  const refusal = new Failure("vm_refused", "it is busy");
  daemon.world.vm("chat").refusals.push(refusal, refusal);
  await daemon.world.plug(camera());
  await expect.poll(() => daemon.holds("chat")).toHaveLength(1);
  await daemon.world.vm("work").stop();
  const client = await daemon.owner();
  await expect
    .poll(async () => events(await client.ask("history")))
    .toEqual([
      "started",
      "vm_running work",
      "vm_running chat",
      "plugged",
      "failed chat",
      "attached chat",
      "vm_down work",
    ]);
});

test("new entries go to those who ask for them and may see every device", async () => {
  const vms = [vm("work"), vm("chat", { cid: 3, ownDevicesOnly: true, permissions: [...CLASSIC, "status"] })];
  const { daemon, device, client } = await withCamera({ vms });
  const [plain, stranger, guest] = [await daemon.owner(), await daemon.tcpClient(), daemon.guest(3)];
  await plain.ask("enable_notifications", { all: true });
  for (const one of [client, stranger, guest]) await one.ask("enable_notifications", { history: true });
  await daemon.world.unplug(device);
  expect((await client.event("history_entry")).entry).toEqual((await client.ask("history")).entries.at(-1));
  for (const one of [plain, stranger, guest]) {
    await one.event("usb_disconnected");
    expect((await one.ask("history")).code).toBe(one === plain ? undefined : "permission_denied");
    expect(one.events()).not.toContain("history_entry");
  }
});

test("why the config was refused is for admins, here as in status", async () => {
  const api = { token: "never sent", grants: { tcp: [...CLASSIC, "status"] } };
  const reload = () => Promise.reject(new Failure("bad_request", "line 3: tokn: s3cret"));
  const daemon = await serve({ api, reload });
  const [admin, reader] = [await daemon.owner(), await daemon.tcpClient()];
  await reader.ask("enable_notifications", { history: true });
  await admin.ask("reload");
  expect(JSON.stringify(await admin.ask("history"))).toContain("s3cret");
  const seen = JSON.stringify([await reader.ask("history"), reader.unread]);
  expect([seen.match(/refused/g).length, seen.includes("s3cret")]).toEqual([2, false]);
});

test("a busy device or client pushes out only its own entries", () => {
  const history = new History({ subscribe: () => () => {} }, join(scratchFolder(), "history"), memoryLog(), () => {});
  const [quiet, busy, detail] = [camera(), headset(), "x".repeat(1000)];
  history.add("unplugged", quiet);
  for (let n = 0; n < 2000; n++) {
    history.add("plugged", busy, { detail });
    history.add("refused", quiet, { by: `pid ${n}`, detail });
    if (n % 50 === 0) history.file.flush();
  }
  history.close();
  const entries = history.entries();
  expect(events({ entries: entries.slice(0, 2) })).toEqual(["started", "unplugged"]);
  expect([entries.length < 2000, entries.at(-1).by]).toEqual([true, "pid 1999"]);
});

function openFile(path = join(scratchFolder(), "history")) {
  const log = memoryLog();
  return {
    path,
    log,
    file: new HistoryFile(
      path,
      (value) => typeof value?.n === "number",
      log,
      () => "",
    ),
  };
}

test("the files stay bounded, and keep the latest entries in order", () => {
  const { path, file } = openFile();
  for (let n = 0; n < 4000; n++) {
    file.add({ n, padding: "x".repeat(1000) });
    if (n % 10 === 9) file.flush();
  }
  for (const name of [path, `${path}.old`]) expect(statSync(name).size).toBeLessThan(MAX_HISTORY_BYTES + 11_000);
  const kept = openFile(path).file.read();
  expect(kept.length).toBeGreaterThan(1000);
  expect(kept.map(({ n }) => n)).toEqual(kept.map((_, index) => 4000 - kept.length + index));
});

test("an entry is written by itself, later, and a torn line or an editor's save costs no other", async () => {
  const { path, file } = openFile();
  writeFileSync(path, '\uFEFF{"n":1}\r\n[]\r\n');
  appendFileSync(path, '{"n":2');
  file.add({ n: 3 });
  expect(readFileSync(path, "utf8")).not.toContain("3");
  await expect.poll(() => openFile(path).file.read()).toEqual([{ n: 1 }, { n: 3 }]);
});

test("entries that cannot be written are still shown, and are written with the next", () => {
  const folder = join(scratchFolder(), "state");
  writeFileSync(folder, "");
  const { path, file, log } = openFile(join(folder, "history"));
  for (const n of [1, 2]) {
    file.add({ n });
    file.flush();
  }
  expect([file.read().length, log.lines.length]).toEqual([2, 1]);
  rmSync(folder);
  mkdirSync(folder);
  file.add({ n: 3 });
  file.flush();
  expect(openFile(path).file.read()).toHaveLength(3);
});

test("a message of several lines reads as one, in the history and in the log", async () => {
  const { world } = await serve();
  const history = new History(world.control, join(scratchFolder(), "history"), memoryLog(), () => {});
  history.add("refused", null, { detail: "one mistake\nanother" });
  expect(history.entries().at(-1).detail).toBe("one mistake; another");
  history.close();
  const written = [];
  const write = vi.spyOn(process.stderr, "write").mockImplementation((text) => written.push(text) > 0);
  openLog().warn("one mistake\nanother\r");
  write.mockRestore();
  expect(written).toEqual([expect.stringMatching(/WARNING one mistake; another\\u000d\n$/)]);
});
