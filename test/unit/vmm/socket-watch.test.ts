import { once } from "node:events";
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { watchSocket } from "../../../src/vmm/shared/socket-watch.ts";

function setUp(relativePath) {
  const root = mkdtempSync(join(tmpdir(), "watch-"));
  const path = join(root, relativePath);
  const changed = vi.fn();
  const watch = watchSocket(path, changed);
  onTestFinished(() => {
    watch.close();
    rmSync(root, { recursive: true });
  });
  const notices = async (action) => {
    changed.mockClear();
    await action();
    await expect.poll(() => changed.mock.calls.length).toBeGreaterThan(0);
  };
  return { root, path, changed, watch, notices };
}

async function listen(path) {
  mkdirSync(dirname(path), { recursive: true });
  const server = createServer().listen(path);
  onTestFinished(() => void server.close());
  await once(server, "listening");
}

test("follows a socket whose folders come, go and come again", async () => {
  const { root, path, notices } = setUp("vms/one/qmp");
  for (let round = 0; round < 3; round++) {
    await notices(() => listen(path));
    await notices(() => rmSync(join(root, "vms"), { recursive: true }));
  }
});

test("notices a socket that is replaced in one step, and a folder that is moved away", async () => {
  const { root, path, notices } = setUp("vms/one/qmp");
  await notices(() => listen(path));
  await listen(`${path}.new`);
  await notices(() => renameSync(`${path}.new`, path));
  await notices(() => renameSync(join(root, "vms"), join(root, "old")));
});

test("follows a link to a socket that does not exist yet", async () => {
  const { root, path, notices } = setUp("qmp");
  symlinkSync("run/one/real", path);
  await notices(() => listen(join(root, "run/one/real")));
  await notices(() => rmSync(join(root, "run/one/real")));
});

test("says nothing about other files", async () => {
  const { root, path, changed, notices } = setUp("qmp");
  await notices(() => {
    writeFileSync(join(root, "other"), "");
    return listen(path);
  });
  expect(changed).toHaveBeenCalledTimes(1);
});

test("two watches of one folder do not end each other", async () => {
  const { root, path, notices } = setUp("qmp");
  watchSocket(join(root, "other"), () => {}).close();
  await notices(() => listen(path));
});

test("asks the kernel for no event on writes, which a disk image beside the socket would cause all the time", () => {
  setUp("qmp");
  const masks = readdirSync("/proc/self/fdinfo")
    .filter((fd) => existsSync(`/proc/self/fdinfo/${fd}`))
    .flatMap((fd) => [...readFileSync(`/proc/self/fdinfo/${fd}`, "utf8").matchAll(/^inotify .*? mask:(\w+)/gm)])
    .map(([, mask]) => Number.parseInt(mask, 16));
  const IN_MODIFY = 2;
  expect(new Set(masks.map((mask) => mask & IN_MODIFY))).toEqual(new Set([0]));
});
