import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { createServer } from "node:tls";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { MAX_LINE_BYTES } from "../../../src/common/lines.ts";
import { SILENT_LOG } from "../../../src/common/log.ts";
import { MAX_MESSAGES_PER_SECOND, MAX_STRANGERS, MAX_STREAMS } from "../../../src/remote/protocol.ts";
import { call, isSameAddress, listen, parseAddress } from "../../../src/remote/tcp.ts";
import { secure } from "../../../src/remote/tls.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { LineConnection } from "../../lab/harness/lines.ts";
import { pair, RULE, startMachine } from "./machines.ts";

const seed = 20261230;
const WRONG_KEY = "ab".repeat(32);

const isListening = ({ port }) =>
  new Promise((resolve) => {
    const socket = connect(port, "127.0.0.1", () => resolve(Boolean(socket.destroy()))).on("error", () =>
      resolve(false),
    );
  });

function converse(socket) {
  const connection = new LineConnection({ write: (text) => socket.write(text), close: () => socket.destroy() });
  socket.on("data", (data) => connection.received(String(data))).on("close", () => connection.ended());
  socket.on("error", () => {});
  onTestFinished(() => void socket.destroy());
  return connection;
}

/** A server with a pair, whose other side the test plays. */
async function startPaired() {
  const [attic, server] = [await startMachine(), await startMachine(["haos", "secret-vm"])];
  await pair(attic, server);
  await (await attic.peers()).list();
  attic.stop();
  const [{ id, key }] = JSON.parse(readFileSync(attic.pairsFile, "utf8")).pairs;
  const address = parseAddress(server.address);
  const link = async () => converse(await secure(await call(address, id), key, "caller"));
  return { server, address, id, link };
}

function ask(link, request) {
  link.send({ id: 1, ...request });
  return link.nextJson(({ id }) => id === 1);
}

const PLUG = { ask: "plug", vm: "haos", label: "stick", speed: 12 };

test("a machine listens only while it has an invitation or a pair, and keeps its keys from other users", async () => {
  const [attic, server] = [await startMachine(), await startMachine(["haos"])];
  const peers = await server.peers();
  expect(await isListening(server)).toBe(false);
  await peers.invite("attic", ["haos"], 0.05);
  await expect.poll(() => isListening(server)).toBe(false);
  await pair(attic, server);
  expect([await isListening(server), await isListening(attic)]).toEqual([true, false]);
  for (const { pairsFile } of [attic, server]) {
    expect([pairsFile, `${pairsFile}.copy`].map((path) => statSync(path).mode & 0o777)).toEqual([0o600, 0o600]);
  }
  await peers.remove("attic");
  expect(await isListening(server)).toBe(false);
  await expect.poll(async () => (await (await attic.peers()).list())[0].problem).toBe("nothing listens on its port");
});

test("the pairs are kept where a linked state file is, as the loans are", async () => {
  const [attic, server] = [await startMachine(), await startMachine(["haos"])];
  const persistent = scratchFolder();
  symlinkSync(`${persistent}/state`, attic.config.general.statePath);
  await pair(attic, server);
  expect(readdirSync(persistent)).toContain("state.peers");
});

test("an address names its pair with or without the default port, and in any case", async () => {
  const [attic, server] = [await startMachine(), await startMachine(["haos"])];
  const peers = await attic.peers();
  await pair(attic, server, ["haos"], `localhost:${server.port}`);
  expect(await pair(attic, server, ["haos"], `LocalHost:${server.port}`)).toEqual({ vms: ["haos"], warnings: [] });
  expect(await peers.list()).toMatchObject([{ problem: null }]);
  await peers.remove(`LOCALHOST:${server.port}`);
  expect(peers.remoteVms()).toEqual([]);
  expect(["nas", "nas:2002", "nas:20020"].map((name) => isSameAddress("nas:2002", name))).toEqual([true, true, false]);
});

test("a secret works once and in time, however it is typed, and a wrong guess does not use it up", async () => {
  const [attic, other, server] = [await startMachine(), await startMachine(), await startMachine(["haos"])];
  const peers = await server.peers();
  const join = async (machine, secret) => (await machine.peers()).join(server.address, secret, false);
  const { secret } = await peers.invite("attic", ["haos"], 600);
  await expect(join(other, "0123".repeat(8))).rejects.toThrow("wrong, used or expired");
  await expect(join(other, secret.slice(1))).rejects.toThrow("32 digits");
  const tries = await Promise.allSettled([attic, other].map((one) => join(one, `\ufeff ${secret.toUpperCase()}\r\n`)));
  expect(tries.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
  await expect(join(other, secret)).rejects.toThrow("wrong, used or expired");

  const late = await peers.invite("cellar", ["haos"], 600);
  const clock = vi.spyOn(Date, "now").mockReturnValue(Date.now() + 601_000);
  await expect(join(other, late.secret).finally(() => clock.mockRestore())).rejects.toThrow("wrong, used or expired");
  expect((await peers.list()).map(({ name }) => name)).toEqual(["attic"]);
});

test("mistakes in a command are named, and change nothing", async () => {
  const server = await startMachine(["haos"]);
  const peers = await server.peers();
  expect((await peers.invite("attic", ["hass"], 600)).warnings).toEqual(["this machine has no VM named hass for now"]);
  await peers.remove("attic");
  await expect(peers.invite("attic", [], 600)).rejects.toThrow("name 1 to 16 different VMs");
  await expect(peers.join("http://server", "0".repeat(32), false)).rejects.toThrow("is not an address");
  await expect(peers.join(server.address, "0".repeat(32), false)).rejects.toThrow("nothing listens on its port; check");
  await expect(peers.remove("attic")).rejects.toThrow("there is no peer named attic; this machine has none");
  const other = await listen({ host: "127.0.0.1", port: server.port }, SILENT_LOG, async () => {});
  await expect(peers.invite("attic", ["haos"], 600).finally(other.close)).rejects.toThrow(
    "another program has that port",
  );
  expect([await peers.list(), await isListening(server)]).toEqual([[], false]);
});

test("a peer cannot pass for this machine by answering with the id of its own pair", async () => {
  const { server, id } = await startPaired();
  const secret = "0123".repeat(8);
  const impostor = await listen({ host: "127.0.0.1", port: 0 }, SILENT_LOG, async (_, socket) => {
    (await secure(socket, secret, "listener")).end(`${JSON.stringify({ id, key: WRONG_KEY, vms: ["secret-vm"] })}\n`);
  });
  const joining = (await server.peers()).join(`127.0.0.1:${impostor.port}`, secret, false);
  await expect(joining.finally(impostor.close)).rejects.toThrow("the id of another pair");
  expect(server.vmView("secret-vm").type).toBe("qemu");
});

test("a restored backup brings its pairs back", async () => {
  const [attic, server] = [await startMachine(), await startMachine(["haos"])];
  await pair(attic, server);
  const backup = readFileSync(server.pairsFile, "utf8");
  const peers = await server.peers();
  await peers.remove("attic");
  writeFileSync(server.pairsFile, `\ufeff${backup.replaceAll("\n", "\r\n")}`);
  expect(peers.refresh()).toBeNull();
  await expect.poll(async () => (await (await attic.peers()).list())[0].problem).toBeNull();
  writeFileSync(server.pairsFile, backup.replace('"key"', '"kee"'));
  expect(peers.refresh()).toContain("does not hold a list of pairs");
  expect(await peers.list()).toMatchObject([{ name: "attic" }]);
});

test("a caller without the key gets nothing", async () => {
  const { server, address, id, link } = await startPaired();
  for (const greeting of [`vhotplug 1 ${"1".repeat(32)}\n`, `${JSON.stringify({ action: "status" }).padEnd(60)}\n`]) {
    const socket = connect(address).on("error", () => {});
    socket.resume().write(greeting);
    await once(socket, "close");
    expect(socket.bytesRead).toBe(0);
  }
  await expect(secure(await call(address, id), WRONG_KEY, "caller")).rejects.toThrow();

  // A certificate is the other way through a TLS handshake.
  const options = "req -x509 -newkey ed25519 -nodes -keyout - -subj /CN=localhost".split(" ");
  const pem = execFileSync("openssl", options, { stdio: "pipe" });
  const socket = await call(address, id);
  const impostor = createServer({ key: pem, cert: pem }, (tls) =>
    tls.on("error", () => {}).write(`${JSON.stringify({ id: 1, ...PLUG })}\n`),
  );
  impostor.emit("connection", socket);
  await expect.poll(() => server.world.log.lines.join("\n")).toMatch(/Refused a caller.*certificate/);

  const { ticket } = await ask(await link(), PLUG);
  await expect(secure(await call(address, ticket), WRONG_KEY, "caller")).rejects.toThrow();
  await expect.poll(() => server.vms.haos.holds()).toEqual([]);
  const again = (await call(address, ticket)).resume();
  await once(again, "close");
  expect(again.bytesRead).toBe(0);
});

test("a peer learns nothing of other VMs, and has nothing else of the API", async () => {
  const { server, link: open } = await startPaired();
  const link = await open();
  for (const vm of ["secret-vm", "no-such-vm", "__proto__"]) {
    for (const request of [
      { ask: "state", vm },
      { ...PLUG, vm },
    ]) {
      expect(await ask(link, request)).toEqual({ is: "refused", id: 1, code: "not_allowed" });
    }
  }
  server.vms["secret-vm"].become("down");
  server.vms.haos.become("frozen");
  expect(await ask(link, PLUG)).toEqual({ is: "refused", id: 1, code: "vm_unresponsive" });
  link.send({ id: 1, action: "status" });
  await expect.poll(() => link.closed).toBe(true);
  expect([link.unread.join(), server.vms["secret-vm"].calls]).toEqual([expect.not.stringContaining("secret"), 0]);
});

test("a peer is held to its limits, and idle strangers lock nobody out", async () => {
  const { server, address, link: open } = await startPaired();
  const strangers = Array.from({ length: MAX_STRANGERS + 1 }, () => converse(connect(address)));
  await expect.poll(() => strangers.some(({ closed }) => closed)).toBe(true);
  const line = `${JSON.stringify({ id: 1, ask: "state", vm: "other" })}\n`;
  const floods = {
    "a message that this version does not know": "x".repeat(MAX_LINE_BYTES + 1),
    "too many messages": line.repeat(10 * MAX_MESSAGES_PER_SECOND),
    "too many open requests": line.replace("other", "haos").repeat(100),
  };
  for (const [reason, flood] of Object.entries(floods)) {
    (await open()).write(flood);
    await expect.poll(() => server.world.log.lines.at(-1)).toContain(reason);
  }
  const link = await open();
  for (let count = 0; count < MAX_STREAMS; count++) expect(await ask(link, PLUG)).toMatchObject({ is: "plugged" });
  expect(await ask(link, PLUG)).toMatchObject({ code: "limit_exceeded" });
  await (await server.peers()).remove("attic");
  await expect.poll(() => server.vms.haos.holds()).toEqual([]);
});

/** Each of `messages` with one field changed or dropped, cut short, or not a message at all. */
function damaged(...messages) {
  const value = fc.oneof(
    fc.jsonValue({ maxDepth: 2 }),
    fc.constantFrom("secret-vm", "constructor", 1e308, -1, undefined),
  );
  const changed = fc
    .constantFrom(...messages)
    .chain((message) =>
      fc
        .tuple(fc.constantFrom(...Object.keys(message), "__proto__"), value)
        .map(([key, other]) => JSON.stringify({ ...message, [key]: other })),
    );
  const cut = fc.tuple(changed, fc.nat(60)).map(([line, length]) => line.slice(0, length));
  return fc.oneof({ arbitrary: changed, weight: 6 }, cut, fc.json(), fc.string({ unit: "binary" }));
}

test("fuzz: whatever a peer asks, it is answered or dropped, and no other VM is touched", async () => {
  const { server, link: open } = await startPaired();
  // The limits of rate have their own test.
  const { bigint } = process.hrtime;
  vi.spyOn(process.hrtime, "bigint").mockImplementation(() => 100n * bigint());
  onTestFinished(() => void vi.restoreAllMocks());
  let link = await open();
  const outcomes = new Set();
  for (const line of fc.sample(damaged({ id: 2, ...PLUG }, { id: 2, ask: "state", vm: "haos" }), {
    seed,
    numRuns: 300,
  })) {
    link.send(line);
    const answer = await link.nextJson(({ is }) => is !== "changed").catch(() => ({ is: "dropped" }));
    expect(JSON.stringify(answer)).not.toContain("secret");
    outcomes.add(answer.is);
    if (link.closed) link = await open();
  }
  expect([...outcomes].sort()).toEqual(["dropped", "plugged", "refused", "running"]);
  expect(server.vms["secret-vm"].calls).toBe(0);
  expect(await ask(link, { ask: "state", vm: "haos" })).toMatchObject({ is: "running" });
});

test("fuzz: whatever a VM's machine answers, the question ends, and no other VM appears", async () => {
  const [attic, server] = [await startMachine([], RULE), await startMachine(["haos"])];
  await pair(attic, server);
  server.stop();
  attic.world.close();
  const [{ key }] = JSON.parse(readFileSync(attic.pairsFile, "utf8")).pairs;
  const answers = damaged(
    { is: "running", id: 999_999, run: "1" },
    { is: "plugged", id: 999_999, ticket: "1".repeat(32), key: WRONG_KEY },
    { is: "refused", id: 999_999, code: "vm_down" },
    { is: "changed", vm: "haos" },
  );
  const lines = fc.sample(answers, { seed, numRuns: 200 });
  const { bigint } = process.hrtime;
  vi.spyOn(process.hrtime, "bigint").mockImplementation(() => 100n * bigint());
  onTestFinished(() => void vi.restoreAllMocks());
  const fake = await listen(parseAddress(server.address), SILENT_LOG, async (_, socket) => {
    const tls = await secure(socket, key, "listener");
    tls.on("data", (request) => {
      const { id } = JSON.parse(request);
      tls.write(`${lines.pop().replace("999999", id)}\n${JSON.stringify({ is: "refused", id, code: "vm_down" })}\n`);
    });
  });
  onTestFinished(fake.close);
  const peers = await attic.peers();
  const [{ pair: stored }] = peers.sender.servers.values();
  const outcomes = new Set();
  while (lines.length > 0) {
    // Anew, so that it does not wait before it calls again.
    await peers.sender.configure([]);
    await peers.sender.configure([stored]);
    const [{ failure }] = await peers.sender.locate("haos");
    outcomes.add(failure?.code ?? "running");
  }
  expect([...outcomes].sort()).toEqual(["running", "vm_down", "vm_not_ready", "vm_refused"]);
  expect(peers.remoteVms()).toEqual([{ name: "haos", isOwn: false }]);
});
