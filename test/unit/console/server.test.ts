import { once } from "node:events";
import { statSync, writeFileSync } from "node:fs";
import { request } from "node:http";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { MAX_LINE_BYTES } from "../../../src/common/lines.ts";
import { CLOSE_BAD_TOKEN, CLOSE_TOO_MANY } from "../../../src/console/handshake.ts";
import { decryptLink } from "../../../src/console/link.ts";
import { MAX_PAGES, startConsole } from "../../../src/console/server.ts";
import { MAX_UNAUTHENTICATED } from "../../../src/http/server.ts";
import { journalsIn } from "../../../src/state/journal.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { memoryLog } from "../../fakes/memory.ts";

/** A console in front of an API that only notes what reaches it. */
async function serve({ runtimeDir = scratchFolder(), ...settings } = {}) {
  const sessions = [];
  const openSession = (client) => {
    const session = { client, lines: [], open: true };
    sessions.push(session);
    return { receive: async (line) => void session.lines.push(line), close: () => (session.open = false) };
  };
  const log = memoryLog();
  const general = { runtimeDir, console: { enable: true, host: "127.0.0.1", port: 0, allowedHosts: [], ...settings } };
  const server = await startConsole(
    { config: { general }, api: { openSession }, log },
    journalsIn(runtimeDir, log)("console"),
  );
  onTestFinished(() => server.close());
  const url = new URL(server.link);
  const token = url.hash.replace("#token=", "");

  const get = async (path, options = {}) => {
    const [response] = await once(request({ host: "127.0.0.1", port: url.port, path, ...options }).end(), "response");
    return { status: response.statusCode, headers: response.headers, text: (await response.toArray()).join("") };
  };
  const open = ({ offer = token, path = "/api", ...options } = {}) => {
    const protocols = offer === null ? ["vhotplug"] : ["vhotplug", `token.${offer}`];
    const socket = new WebSocket(`ws://127.0.0.1:${url.port}${path}`, protocols, {
      origin: url.origin,
      headers: { host: url.host },
      ...options,
    });
    /** The first message, the close code or the error. */
    const outcome = new Promise((resolve) => {
      socket.once("message", (data) => resolve(JSON.parse(data))).on("close", resolve);
      socket.on("error", (error) => resolve(error.message));
    });
    return { socket, outcome };
  };
  return { server, url, token, log, sessions, get, open };
}

const ADMITTED = { event: "console_greeting" };

describe("the page's files", () => {
  test("come with a strict policy, and refer to nothing elsewhere", async () => {
    const { get, token } = await serve();
    const page = await get("/");
    expect(page.headers["content-security-policy"]).toMatch(/^default-src 'none'; script-src 'self';/);
    expect(page.headers["content-security-policy"]).toContain("frame-ancestors 'none'");
    expect(page.headers["content-security-policy"]).not.toMatch(/unsafe|\*/);
    const files = [...page.text.matchAll(/(?:href|src)="([^"]*)"/g)].map((match) => match[1]);
    expect(files).toHaveLength(3);
    for (const file of files) {
      const asset = await get(`/${file}`);
      expect(asset).toMatchObject({ status: 200, headers: { "x-content-type-options": "nosniff" } });
      expect(asset.text).not.toContain(token);
    }
  });

  test("are all that is served", async () => {
    const { get } = await serve();
    for (const path of ["/../package.json", "//", "/__proto__", "/api"]) expect((await get(path)).status).toBe(404);
    expect((await get("/", { method: "POST" })).status).toBe(405);
  });

  test.each([
    ["localhost:9999", 200],
    ["[::1]:2001", 200],
    ["earlier.localhost:2001", 200],
    ["DESK.example", 200],
    ["proxy.example:8443", 200],
    ["proxy.example:8444", 403],
    ["rebound.example", 403],
    ["localhost.rebound.example", 403],
    ["rebound.example@localhost", 403],
    ["localhost:80:80", 403],
  ])("under the name %s get status %i", async (host, status) => {
    const { get } = await serve({ allowedHosts: ["Desk.example", "proxy.example:8443"] });
    expect((await get("/", { headers: { host } })).status).toBe(status);
  });
});

describe("the socket", () => {
  test("carries requests and replies for a page with the token, and never echoes it", async () => {
    const { open, sessions } = await serve();
    const { socket, outcome } = open();
    expect(await outcome).toMatchObject(ADMITTED);
    expect(socket.protocol).toBe("vhotplug");
    socket.send("request");
    await expect.poll(() => sessions[0].lines).toEqual(["request"]);
    sessions[0].client.send("reply");
    expect(String((await once(socket, "message"))[0])).toBe("reply");
    socket.close();
    await expect.poll(() => sessions[0].open).toBe(false);
  });

  test("gives no session to a wrong, partial or missing token", async () => {
    const { open, sessions, token } = await serve();
    for (const offer of ["wrong", token.slice(0, -1), `${token}a`, "", null]) {
      expect(await open({ offer }).outcome).toBe(CLOSE_BAD_TOKEN);
    }
    expect(sessions).toEqual([]);
  });

  test("refuses other pages, names and paths even with the token", async () => {
    const { open, sessions } = await serve();
    const attempts = [
      { origin: "http://other.example" },
      { origin: "http://127.0.0.1:1" },
      { origin: "null" },
      { origin: undefined },
      { origin: "http://rebound.example", headers: { host: "rebound.example" } },
      { path: "/" },
    ];
    for (const attempt of attempts) expect(await open(attempt).outcome).toMatch(/403/);
    expect(sessions).toEqual([]);
  });

  test("closes on a message past the limit", async () => {
    const { open, sessions } = await serve();
    const { socket, outcome } = open();
    await outcome;
    socket.send("x".repeat(MAX_LINE_BYTES + 1));
    expect((await once(socket, "close"))[0]).toBe(1009);
    expect(sessions[0].lines).toEqual([]);
  });

  test("limits open pages, and has room again when one closes", async () => {
    const { open, sessions } = await serve();
    const pages = Array.from({ length: MAX_PAGES }, () => open());
    await Promise.all(pages.map(({ outcome }) => outcome));
    expect(await open().outcome).toBe(CLOSE_TOO_MANY);
    pages[0].socket.close();
    await expect.poll(() => sessions.some((session) => !session.open)).toBe(true);
    expect(await open().outcome).toMatchObject(ADMITTED);
  });

  test("is not locked or dropped by idle connections", async () => {
    const { open, url, sessions } = await serve();
    await open().outcome;
    const idle = Array.from({ length: MAX_UNAUTHENTICATED + 1 }, () => connect(url.port, "127.0.0.1").resume());
    await Promise.race(idle.map((socket) => once(socket, "close")));
    expect(await open().outcome).toMatchObject(ADMITTED);
    expect(sessions.map((session) => session.open)).toEqual([true, true]);
  });
});

describe("the link", () => {
  const keyOf = async ({ open }) => (await open().outcome).key;
  const askForLink = async ({ get }) => JSON.parse((await get("/link?nonce")).text);

  test("has a new token and origin at each start, which only an earlier page's key reveals", async () => {
    const runtimeDir = scratchFolder();
    const first = await serve({ runtimeDir });
    const key = await keyOf(first);
    first.server.close();
    const second = await serve({ runtimeDir, port: Number(first.url.port) });
    expect(await second.open({ offer: first.token }).outcome).toBe(CLOSE_BAD_TOKEN);
    expect(second.url.origin).not.toBe(first.url.origin);

    const answer = await askForLink(second);
    expect(await decryptLink(answer, key, "nonce")).toEqual({ host: second.url.hostname, token: second.token });
    await expect(decryptLink(answer, key, "a later nonce")).rejects.toThrow();
    expect(Buffer.from(answer).toString("latin1")).not.toContain(second.token);
    expect(statSync(join(runtimeDir, "console.jsonl")).mode & 0o777).toBe(0o600);
    expect(first.log.lines.join()).not.toMatch(new RegExp(`${first.token}|${key}`));
  });

  test("of another port is not revealed by that key", async () => {
    const runtimeDir = scratchFolder();
    const key = await keyOf(await serve({ runtimeDir }));
    await expect(decryptLink(await askForLink(await serve({ runtimeDir })), key, "nonce")).rejects.toThrow();
  });

  test("gives no key to a page under a name that another user could have served", async () => {
    const { open, url } = await serve();
    const host = `127.0.0.1:${url.port}`;
    expect(await open({ origin: `http://${host}`, headers: { host } }).outcome).toEqual(ADMITTED);
  });

  test("leads to the daemon over IPv6 too, where a browser tries first", async () => {
    const { get } = await serve();
    expect((await get("/", { host: "::1" })).status).toBe(200);
    const { url } = await serve({ host: "127.0.0.2" });
    const squatter = createServer().listen(Number(url.port), "::1");
    onTestFinished(() => void squatter.close());
    await once(squatter, "listening");
    await expect(serve({ port: Number(url.port) })).rejects.toThrow(/\[::1\].*another program has that port/);
  });

  test.each(["", "{", '{"version":1}\n["token","stored"]\n'])(
    "does not come from a file that holds %j",
    async (text) => {
      const runtimeDir = scratchFolder();
      writeFileSync(join(runtimeDir, "console.jsonl"), text);
      expect((await serve({ runtimeDir })).token).toMatch(/^[\da-f]{48}$/);
    },
  );
});

describe("starting", () => {
  test("warns only off loopback", async () => {
    const warnings = async (host) => (await serve({ host })).log.lines.filter((line) => line.startsWith("warn"));
    expect(await warnings("127.0.0.1")).toEqual([]);
    expect(await warnings("0.0.0.0")).toEqual([expect.stringContaining("not loopback")]);
  });

  test("names the cause when the port is taken", async () => {
    const { url } = await serve();
    await expect(serve({ port: Number(url.port) })).rejects.toThrow(
      /another program has that port; see general.console/,
    );
  });
});
