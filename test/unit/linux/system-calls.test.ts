import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, fstatSync, mkdtempSync, openSync, readSync, rmSync, writeSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { libcFunction, systemError } from "../../../src/linux/libc.ts";
import { watchPriority, watchReadable } from "../../../src/linux/poll.ts";
import { watchExit } from "../../../src/linux/process-exit.ts";
import { sendMessage, writeWithFds } from "../../../src/linux/sockets/fd-passing.ts";
import { peerCredentials, peerGroups } from "../../../src/linux/sockets/peer.ts";
import { dropStoredFd, notify, storeFd, takeStoredFds } from "../../../src/linux/systemd/notify.ts";
import { bindUnix, receive, SOCK_DGRAM, SOCK_STREAM, socketPair } from "../../support/unix-socket.ts";

function scratch(name) {
  const folder = mkdtempSync(join(tmpdir(), "linux-"));
  onTestFinished(() => {
    vi.unstubAllEnvs();
    rmSync(folder, { recursive: true });
  });
  return join(folder, name);
}

test("a failed call throws its errno, and a missing symbol fails only when called", () => {
  expect(() => libcFunction("int close(int)")(-1)).toThrow(
    expect.objectContaining({ code: "EBADF", syscall: "close" }),
  );
  const missing = libcFunction("int no_such_function(int)");
  expect(() => missing(0)).toThrow(/no_such_function/);
});

test("errors are named as Node names them, also those that Node does not know", () => {
  expect([11, 95, 115].map((errno) => systemError("connect", errno).code)).toEqual([
    "EAGAIN",
    "ENOTSUP",
    "EINPROGRESS",
  ]);
});

test("a readable descriptor is reported each time", async () => {
  const [near, far] = socketPair(SOCK_STREAM);
  let report = (_byte) => {};
  const watch = watchReadable(near, () => {
    const byte = Buffer.alloc(1);
    readSync(near, byte);
    report(byte.toString());
  });
  for (const letter of "abc") {
    writeSync(far, letter);
    expect(await new Promise((resolve) => (report = resolve))).toBe(letter);
  }
  watch.close();
  for (const fd of [near, far]) closeSync(fd);
});

test("a priority watch ignores that its file is always readable", async () => {
  const changed = vi.fn();
  const watch = watchPriority("/proc/self/mountinfo", changed);
  for (let turn = 0; turn < 20; turn++) await new Promise(setImmediate);
  watch.close();
  expect(changed).toHaveBeenCalledTimes(1);
});

test("descriptors arrive with their message", () => {
  const [near, far] = socketPair(SOCK_STREAM);
  const file = openSync(scratch("file"), "w");
  sendMessage(near, Buffer.from("hello"), [file]);
  const { text, fds } = receive(far);
  expect([text, fds.map((fd) => fstatSync(fd).ino)]).toEqual(["hello", [fstatSync(file).ino]]);
  for (const fd of [near, far, file, ...fds]) closeSync(fd);
});

test("a socket names its peer, and a closed one is refused", async () => {
  const server = createServer((peer) => peer.resume()).listen(scratch("socket"));
  const socket = connect(server.address());
  await once(socket, "connect");
  expect(peerCredentials(socket)).toEqual({ pid: process.pid, uid: process.getuid(), gid: process.getgid() });
  expect(new Set([...peerGroups(socket), process.getgid()])).toEqual(new Set(process.getgroups()));
  socket.destroy();
  server.close();
  expect(() => writeWithFds(socket, Buffer.from("x"), [0])).toThrow("the socket is closed");
});

test("the end of a process is reported, also when it came first", async () => {
  const child = spawn("cat");
  const exited = new Promise((resolve) => watchExit(child.pid, () => resolve("exited")));
  child.kill();
  expect((await Promise.all([exited, once(child, "exit")]))[0]).toBe("exited");
  expect(await new Promise((resolve) => watchExit(child.pid, () => resolve("gone")))).toBe("gone");
});

test.each(["path", "abstract"])("the service manager is told through its %s socket", (form) => {
  const path = scratch("notify");
  const manager = bindUnix(form === "path" ? path : `\0${path}`, SOCK_DGRAM);
  vi.stubEnv("NOTIFY_SOCKET", "");
  expect(notify(["READY=1"])).toBe(false);
  vi.stubEnv("NOTIFY_SOCKET", form === "path" ? path : `@${path}`);
  expect(notify(["READY=1", "STATUS=up"])).toBe(true);
  expect(receive(manager)).toEqual({ text: "READY=1\nSTATUS=up", fds: [] });
  storeFd("hub-1", manager);
  const stored = receive(manager);
  expect(stored).toEqual({ text: "FDSTORE=1\nFDNAME=hub-1\nFDPOLL=0", fds: [expect.any(Number)] });
  dropStoredFd("hub-1");
  expect(receive(manager).text).toBe("FDSTOREREMOVE=1\nFDNAME=hub-1");
  for (const fd of [manager, ...stored.fds]) closeSync(fd);
});

test("stored descriptors are given out once, and only to the process they were meant for", () => {
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv("LISTEN_FDS", "3").stubEnv("LISTEN_FDNAMES", "hub-1:api:hub-2").stubEnv("LISTEN_PID", "0");
  expect(takeStoredFds("hub-")).toEqual([]);
  vi.stubEnv("LISTEN_PID", String(process.pid));
  expect(takeStoredFds("hub-")).toEqual([
    { name: "hub-1", fd: 3 },
    { name: "hub-2", fd: 5 },
  ]);
  expect(takeStoredFds("hub-")).toEqual([]);
});
