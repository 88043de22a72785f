import { once } from "node:events";
import { existsSync, linkSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { Server } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { startApi } from "../../../src/api/server.ts";
import { MAX_CONNECTIONS_PER_PEER } from "../../../src/api/transport/connections.ts";
import { MAX_BACKLOG_BYTES, MAX_PENDING_REQUESTS } from "../../../src/api/transport/session.ts";
import { MAX_LINE_BYTES } from "../../../src/common/lines.ts";
import { ALL_PERMISSIONS } from "../../../src/model/config.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { camera, dial, serve } from "./support.ts";

vi.mock("../../../src/linux/sockets/vsock.ts", () => ({
  LAST_PRIVILEGED_PORT: 1023,
  streamOf: undefined,
  listenVsock() {
    throw Object.assign(new Error("socket failed with EAFNOSUPPORT"), { code: "EAFNOSUPPORT" });
  },
}));

const modeOf = (path) => statSync(path).mode & 0o777;
const DETACH = '{"action":"usb_detach","tag":"cam"}';

describe("the Unix socket", () => {
  test("is private from the moment it exists, whatever the umask", async () => {
    const umask = process.umask(0);
    const { listen } = Server.prototype;
    const modes = [];
    const spy = vi.spyOn(Server.prototype, "listen").mockImplementation(function (options) {
      listen.call(this, options);
      if (options.path) modes.push(modeOf(options.path));
      return this;
    });
    onTestFinished(() => {
      spy.mockRestore();
      process.umask(umask);
    });
    const { path } = await serve({ api: { unixSocketMode: "0666" } });
    expect([...modes, modeOf(path), process.umask()]).toEqual([0o600, 0o666, 0]);
  });

  test("opens to its group when it has one, and follows a reload", async () => {
    const daemon = await serve();
    expect(modeOf(daemon.path)).toBe(0o600);
    await daemon.reconfigure({ unixSocketGroup: String(process.getgid()) });
    expect(modeOf(daemon.path)).toBe(0o660);
    await daemon.reconfigure({ unixSocketGroup: "no-such-group" });
    expect(modeOf(daemon.path)).toBe(0o600);
    expect(daemon.world.log.lines.join()).toContain('no group "no-such-group"');

    const moved = join(scratchFolder(), "new/folder/api.sock");
    await daemon.reconfigure({ unixSocket: moved });
    expect(existsSync(daemon.path)).toBe(false);
    expect(await (await dial({ path: moved })).ask("status")).toMatchObject({ result: "ok" });
  });

  test("is not taken from a live daemon", async () => {
    const daemon = await serve();
    await expect(startApi(daemon.context)).rejects.toThrow(/another daemon is already listening/);
    expect(await (await daemon.owner()).ask("status")).toMatchObject({ result: "ok" });
  });

  test("replaces a dead daemon's socket, but no other file", async () => {
    const dir = scratchFolder();
    const dead = new Server().listen(join(dir, "was"));
    await once(dead, "listening");
    linkSync(join(dir, "was"), join(dir, "stale"));
    await once(dead.close(), "close");
    await serve({ api: { unixSocket: join(dir, "stale") } });
    expect(await (await dial({ path: join(dir, "stale") })).ask("status")).toMatchObject({ result: "ok" });

    writeFileSync(join(dir, "notes"), "keep me");
    await expect(serve({ api: { unixSocket: join(dir, "notes") } })).rejects.toThrow(/not a socket/);
    expect(readFileSync(join(dir, "notes"), "utf8")).toBe("keep me");
  });
});

test("a request that comes before the devices are known waits for them", async () => {
  const daemon = await serve();
  let becomeReady = () => {};
  daemon.context.ready = new Promise((resolve) => {
    becomeReady = resolve;
  });
  await daemon.restartApi();
  const client = await daemon.owner();
  client.send({ action: "usb_list" });
  // A bad line needs no devices, so its reply shows that the daemon has had time to read.
  const other = await daemon.owner();
  other.send("?");
  await other.next();
  await daemon.world.plug(camera());
  becomeReady();
  const reply = await client.nextJson();
  expect(reply.usb_devices).toHaveLength(1);
});

test("tcpPort takes the place of port", async () => {
  // No TCP port has this number.
  const daemon = await serve({ api: { port: 70000, tcpPort: 0, vsockPort: 2000 } });
  expect(await (await daemon.tcpClient()).ask("usb_list")).toMatchObject({ result: "ok" });
});

test("a kernel without vsock costs only that transport", async () => {
  const daemon = await serve({ api: { transports: ["vsock", "unix"], port: 2000 } });
  expect(await (await daemon.owner()).ask("usb_list")).toMatchObject({ result: "ok" });
  expect(daemon.world.log.lines.join()).toMatch(/error The API is not available on vsock.*vhost_vsock/);
});

test.each([
  ["a form", "/"],
  ["a URL too long for a line", `/${"a".repeat(MAX_LINE_BYTES)}`],
])("an HTTP request with %s is closed before its body runs", async (_, url) => {
  const daemon = await serve({ devices: [camera()] });
  const client = await daemon.tcpClient();
  client.write(`POST ${url} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: text/plain\r\n\r\n\n${DETACH}\n`);
  await expect.poll(() => client.closed).toBe(true);
  expect((await (await daemon.owner()).ask("usb_list", { disconnected: true })).usb_devices).toEqual([]);
});

test.each([
  ["nonsense", "bad_request", /not valid JSON/],
  ["[]", "bad_request", /not an object/],
  ["{}", "bad_request", /^No action specified$/],
  ['{"action":null}', "bad_request", /^No action specified$/],
  ['{"action":"constructor"}', "unknown_action", /^Unknown message: constructor$/],
  ['{"action":"usb_attach","bus":"one","port":1}', "bad_request", /"bus" must be a USB bus number/],
  ['{"action":"usb_list","id":{}}', "bad_request", /"id" must be/],
  ['{"action":"usb_reset","tag":"cam"}', "bad_request", /no device is named/],
  ['{"action":"vmm_args","vm":"work","qemu_bus_start_index":-1}', "bad_request", /"qemu_bus_start_index" must be/],
  ['{"action":"vmm_args","vm":"work","qemu_bus_start_index":0.5}', "bad_request", /"qemu_bus_start_index" must be/],
  ['{"action":"vmm_args"}', "bad_request", /"vm" is missing/],
  [`{"action":"status","x":${"[".repeat(20)}${"]".repeat(20)}}`, "limit_exceeded", /levels deep/],
])("%s gets an error, and the connection goes on", async (line, code, error) => {
  const client = await (await serve()).owner();
  client.send(line);
  expect(await client.nextJson()).toEqual({ result: "failed", code, error: expect.stringMatching(error) });
  client.send('\ufeff{"action":"usb_list","unknown":1}\r');
  expect(await client.nextJson()).toEqual({ result: "ok", usb_devices: [] });
});

test("a line that never ends is refused as soon as it passes the limit", async () => {
  const client = await (await serve()).tcpClient();
  client.write("x".repeat(MAX_LINE_BYTES + 1));
  expect(await client.nextJson()).toMatchObject({ code: "limit_exceeded" });
});

test("a client that has finished sending gets its replies, each after the one before took effect", async () => {
  const client = await (await serve({ devices: [camera()] })).tcpClient();
  client.socket.end(`${DETACH}\n{"action":"usb_list"}`);
  await expect.poll(() => client.closed).toBe(true);
  expect(client.unread.map((line) => JSON.parse(line))).toMatchObject([
    { result: "ok" },
    { usb_devices: [{ vm: null }] },
  ]);
});

test("one peer's connections are limited, and do not count against another's", async () => {
  const daemon = await serve({ api: {} });
  const clients = await Promise.all(Array.from({ length: MAX_CONNECTIONS_PER_PEER }, daemon.tcpClient));
  await Promise.all(clients.map((client) => client.ask("usb_list")));
  expect(await (await daemon.tcpClient()).ask("usb_list")).toMatchObject({ code: "limit_exceeded" });
  expect(await (await daemon.owner()).ask("usb_list")).toMatchObject({ result: "ok" });
  clients[0].close();
  await expect.poll(async () => (await (await daemon.tcpClient()).ask("usb_list")).result).toBe("ok");
});

test("a subscriber that stops reading is dropped, and the others miss nothing", async () => {
  const daemon = await serve();
  const [deaf, listener] = [await daemon.owner(), await daemon.owner()];
  for (const client of [deaf, listener]) await client.ask("enable_notifications");
  deaf.socket.pause();
  const device = () => camera({ productName: "x".repeat(MAX_BACKLOG_BYTES / 16) });
  for (let count = 0; count < 16; count++) {
    await daemon.world.plug({ ...device(), sysName: `2-${count}`, unit: `usb-2-${count}` });
    await listener.event("usb_attached");
  }
  expect(daemon.world.log.lines.filter((line) => /Disconnected .* unread/.test(line))).toHaveLength(1);
  deaf.socket.resume();
  await expect.poll(() => deaf.closed).toBe(true);
});

test("a client may send far more than it has read, and loses no reply", async () => {
  const client = await (await serve({ devices: [camera({ productName: "x".repeat(10_000) })] })).owner();
  client.socket.end('{"action":"usb_list"}\n'.repeat(300));
  await once(client.socket, "close");
  expect(client.unread).toHaveLength(300);
});

test("a session that does not wait for replies has a limit on them", async () => {
  const { api, context } = await serve();
  const replies = [];
  const session = api.openSession({
    name: "a page",
    access: () => ({ permissions: ALL_PERMISSIONS }),
    send: (line) => replies.push(JSON.parse(line)),
    backlog: () => 0,
  });
  const ids = Array.from({ length: MAX_PENDING_REQUESTS + 1 }, (_, id) => id);
  await Promise.all(ids.map((id) => session.receive(JSON.stringify({ action: "reload", id }))));
  expect(replies.filter(({ result }) => result === "failed")).toMatchObject([
    { id: ids.at(-1), code: "limit_exceeded" },
  ]);
  expect(context.log.lines.filter((line) => line.includes("a page asks to reload"))).toHaveLength(ids.length - 1);
});
