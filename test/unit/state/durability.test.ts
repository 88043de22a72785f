// What must be on the disk before the daemon goes on.
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { Failure } from "../../../src/common/failure.ts";
import { ANSWERS_FORMAT } from "../../../src/state/saved-answers.ts";
import { FileStore } from "../../../src/state/store.ts";
import { pciDevice } from "../../fakes/devices.ts";
import { memoryLog } from "../../fakes/memory.ts";
import { createWorld } from "../../fakes/world.ts";

vi.mock("node:fs", { spy: true });

test("a saved file is synced before it replaces the old one, and its folder afterwards", async () => {
  const real = await vi.importActual("node:fs");
  const folder = fs.mkdtempSync(join(tmpdir(), "vhotplug-sync-"));
  onTestFinished(() => fs.rmSync(folder, { recursive: true }));
  const steps = [];
  vi.mocked(fs.fsyncSync).mockImplementation((fd) => {
    const stats = real.fstatSync(fd);
    const name = basename(real.readlinkSync(`/proc/self/fd/${fd}`));
    steps.push(stats.isDirectory() ? "sync the folder" : `sync ${stats.size > 0 ? "" : "the empty "}${name}`);
  });
  vi.mocked(fs.renameSync).mockImplementation((from, to) => {
    steps.push(`replace ${basename(to)}`);
    real.renameSync(from, to);
  });
  new FileStore(join(folder, "state"), ANSWERS_FORMAT, memoryLog()).save([]);
  expect(steps).toEqual([
    "sync state.copy.new",
    "sync state.new",
    "replace state.copy",
    "replace state",
    "sync the folder",
  ]);
});

test("a card stays with the host for as long as taking it cannot be journalled", async () => {
  let isFull = true;
  const before = (world) => {
    const open = world.openJournal;
    world.openJournal = (name) => ({
      ...open(name),
      set(key, value) {
        if (isFull) throw new Failure("state_error", "no space left on device");
        open(name).set(key, value);
      },
    });
  };
  const vms = [{ name: "work", type: "qemu", socket: "/run/work.qmp" }];
  const pciPassthrough = [{ targetVm: "work", allow: [{ deviceClass: 2 }] }];
  const world = await createWorld({ vms, pciPassthrough }, { before });
  onTestFinished(() => world.close());
  const changes = [];
  world.host.observe = (change) => changes.push(change);
  await world.vm("work").start();
  const card = world.plug(pciDevice());

  await expect(world.control.attach(card.id, "work")).rejects.toMatchObject({ code: "state_error" });
  expect([changes, world.vm("work").holds()]).toEqual([[], []]);
  isFull = false;
  await world.control.attach(card.id, "work");
  expect(world.vm("work").holds()).toEqual([card.id]);
});
