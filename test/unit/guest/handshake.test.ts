import { closeSync, readFileSync, readSync, writeFileSync, writeSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { Agent, peerRule } from "../../../src/guest/agent.ts";
import { MAX_LINE_BYTES, readLine } from "../../../src/guest/line.ts";
import { formatRequest, parseRequest, SPEED_CODES } from "../../../src/guest/protocol.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { memoryLog } from "../../fakes/memory.ts";
import { ScriptedVhci } from "../../fakes/vhci.ts";
import { SOCK_STREAM, socketPair } from "../../support/unix-socket.ts";

const NONBLOCKING_STREAM = SOCK_STREAM | 0x800;

function rest(fd) {
  const bytes = Buffer.alloc(1000);
  return bytes.toString("latin1", 0, readSync(fd, bytes));
}

describe("a line", () => {
  function pair() {
    const fds = socketPair(NONBLOCKING_STREAM);
    onTestFinished(() => fds.forEach(closeSync));
    return fds;
  }

  test("is read in pieces, and what follows it stays in the socket", async () => {
    const [near, far] = pair();
    writeSync(far, "rea");
    const line = readLine(near, 10_000);
    setImmediate(() => setImmediate(() => writeSync(far, "dy\n\0\0\0\x01")));
    expect([await line, rest(near)]).toEqual(["ready", "\0\0\0\x01"]);
  });

  test("is refused at the size limit, with no more read", async () => {
    const [near, far] = pair();
    writeSync(far, "x".repeat(MAX_LINE_BYTES + 3));
    await expect(readLine(near, 10_000)).rejects.toMatchObject({ code: "vm_refused" });
    expect(rest(near)).toBe("xxx");
  });

  test("that never ends runs out of time", async () => {
    const [near, far] = pair();
    writeSync(far, "rea");
    await expect(readLine(near, 20)).rejects.toMatchObject({ code: "vm_unresponsive" });
  });
});

describe("a request", () => {
  test("is read as it was written, and fits a line", () => {
    const devid = fc.integer({ min: 1, max: 2 ** 32 - 1 });
    const request = fc.oneof(
      fc.record({ verb: fc.constant("find"), devid }),
      fc.record({ verb: fc.constant("import"), devid, speed: fc.constantFrom(...SPEED_CODES.keys()) }),
    );
    const holds = (sent) => {
      expect(parseRequest(formatRequest(sent))).toEqual(sent);
      expect(formatRequest(sent).length).toBeLessThan(MAX_LINE_BYTES);
    };
    fc.assert(fc.property(request, holds), { seed: 1 });
  });

  test.each([
    "",
    "find",
    "find 0",
    "find -1",
    "find 0x1",
    "find 1 2",
    "find 4294967296",
    "import 1",
    "import 1 13",
    "export 1",
  ])("of '%s' is refused", (words) => expect(parseRequest(`vhotplug-usbip 1 ${words}`)).toBe("bad-request"));
});

describe("the agent", () => {
  const IMPORT = "vhotplug-usbip 1 import 65538 480\n";

  async function ask(
    text,
    { vhci = new ScriptedVhci(["hs", 4]), peer = { cid: 2, port: 5000 }, accept = "host" } = {},
  ) {
    const [near, far] = socketPair(NONBLOCKING_STREAM);
    onTestFinished(() => closeSync(near));
    writeSync(near, text);
    await new Agent({ vhci, accepts: peerRule(accept), log: memoryLog() }).serve(far, peer);
    expect(() => readSync(far, Buffer.alloc(1))).toThrow("EBADF");
    return { reply: await readLine(near, 10_000).catch(({ code }) => code), imported: vhci.attachments.length };
  }

  test.each([
    ["host", 2, 5000, true],
    ["host", 1, 1000, false],
    ["host", 3, 1000, false],
    ["privileged-host", 2, 1023, true],
    ["privileged-host", 2, 1024, false],
    ["privileged-host", 1, 1023, false],
    ["privileged-loopback", 1, 1023, true],
    ["privileged-loopback", 1, 1024, false],
    ["privileged-loopback", 2, 1023, false],
  ])("set to %s takes a device from CID %i, port %i: %s", async (accept, cid, port, takes) => {
    const expected = takes ? { reply: "ready", imported: 1 } : { reply: "not-host", imported: 0 };
    expect(await ask(IMPORT, { accept, peer: { cid, port } })).toEqual(expected);
  });

  test.each([
    ["QEMU", false],
    ["Cloud Hypervisor", true],
  ])("with no setting, under %s, takes a device from any port of the host: %s", (vendor, takes) => {
    const firmware = scratchFolder();
    writeFileSync(`${firmware}/sys_vendor`, `${vendor}\n`);
    const peers = [
      { cid: 2, port: 1023 },
      { cid: 2, port: 1 << 30 },
      { cid: 1, port: 1023 },
    ];
    expect(peers.map(peerRule(undefined, firmware))).toEqual([true, takes, false]);
  });

  test("does not start with a setting that it does not know", () => {
    expect(() => peerRule("anyone")).toThrow("must be one of host, privileged-host, privileged-loopback");
  });

  test.each([
    ["vhotplug-usbip 2 import 65538 480\n", "bad-version"],
    ["GET / HTTP/1.1\n", "bad-request"],
    ["vhotplug-usbip 1 import 65538 5000\n", "no-port"],
    ["vhotplug-usbip 1 find 65538\n", "absent"],
    ["x".repeat(100), "vm_not_ready"],
  ])("imports nothing for %j", async (text, reply) => {
    expect(await ask(text)).toEqual({ reply, imported: 0 });
  });

  test("keeps a device that it confirms from being suspended", async () => {
    const vhci = new ScriptedVhci(["hs", 6, 65538]);
    const delay = vhci.register(0);
    const { reply } = await ask("vhotplug-usbip 1 find 65538\n", { vhci });
    expect([reply, readFileSync(delay, "utf8")]).toEqual(["present", "-1"]);
  });

  test("says when its driver has gone", async () => {
    expect(await ask(IMPORT, { vhci: new ScriptedVhci() })).toEqual({ reply: "no-driver", imported: 0 });
  });
});
