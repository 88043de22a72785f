import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from "vitest";
import { endpointOf } from "../../../../src/vmm/hypervisors/libvirt/address.ts";
import { Domain, describe } from "../../../../src/vmm/hypervisors/libvirt/domain.ts";
import { encode } from "../../../../src/vmm/hypervisors/libvirt/rpc.ts";
import { scratchFolder } from "../../../fakes/device-files.ts";
import { ScriptedLibvirt } from "../../../fakes/hypervisors/libvirt.ts";

let libvirt: ScriptedLibvirt;

beforeEach(() => {
  libvirt = new ScriptedLibvirt();
});
afterEach(() => vi.useRealTimers());

function open(name, more = {}) {
  const changed = vi.fn();
  const domain = new Domain({ name, type: "libvirt", uri: libvirt.uri, ...more }, changed);
  onTestFinished(domain.close);
  return Object.assign(domain, { hints: () => changed.mock.calls.length });
}
const run = (name) => libvirt.start(libvirt.define(name));
const count = (call) => libvirt.calls.filter((name) => name === call).length;
const UNRESPONSIVE = { code: "vm_unresponsive" };

test("values are written as XDR has them", () => {
  const domain = { name: "é", uuid: "00112233-4455-6677-8899-aabbccddeeff", id: -1 };
  expect(encode(domain, "abcd", 1).toString("hex")).toBe(
    "00000002c3a90000" + "00112233445566778899aabbccddeeff" + "ffffffff" + "0000000461626364" + "00000001",
  );
});

test("200 domains that are off cost one call together, on a socket that closes with its last user", async () => {
  const off = Array.from({ length: 200 }, (_, index) => libvirt.define(`off-${index}`));
  const domains = [...off, run("work")].map(({ name }) => open(name));
  const seen = await Promise.all(domains.map((domain) => domain.inspect()));
  expect(seen.flatMap((live) => live?.name ?? [])).toEqual(["work"]);
  expect([count("open"), count("list"), count("control"), count("xml")]).toEqual([1, 1, 1, 1]);
  for (const domain of domains) domain.close();
  await expect.poll(() => libvirt.clients.size).toBe(0);
});

test("frozen domains hold up no other, also when they are more than a socket may have calls", async () => {
  const frozen = Array.from({ length: 7 }, (_, index) => run(`frozen-${index}`));
  const thaws = frozen.map((domain) => libvirt.freeze(domain));
  run("work");
  const stuck = frozen.map(({ name }) => open(name).attach("<hub/>"));
  await expect.poll(() => count("attach")).toBe(7);
  expect((await open("work").attach("<hub/>")).domain.devices).toHaveLength(1);
  for (const thaw of thaws) thaw();
  await Promise.all(stuck);
  await expect.poll(() => libvirt.clients.size).toBe(1);
});

test("while a change is overdue, a domain is not described, and the late answer is announced", async () => {
  const thaw = libvirt.freeze(run("work"));
  const domain = open("work");
  await domain.inspect();
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  const failed = expect(domain.askQemu("stop", {})).rejects.toMatchObject(UNRESPONSIVE);
  while (count("monitor") === 0) await new Promise(setImmediate);
  vi.advanceTimersByTime(15_000);
  await failed;
  vi.useRealTimers();
  await expect(domain.inspect()).rejects.toMatchObject(UNRESPONSIVE);
  thaw();
  await expect.poll(domain.hints).toBe(1);
  expect(await domain.inspect()).not.toBeNull();
});

test("only a domain's own events concern it, and after an outage only those that run or ran", async () => {
  const [work, late] = [run("work"), libvirt.define("late"), libvirt.define("off")];
  const domains = ["work", "late", "off"].map((name) => open(name));
  const hints = () => domains.map((domain) => domain.hints());
  await Promise.all(domains.map((domain) => domain.inspect()));
  run("other");
  libvirt.announce(work, "reboot");
  await expect.poll(hints).toEqual([1, 0, 0]);
  libvirt.down();
  await expect.poll(hints).toEqual([2, 0, 0]);
  libvirt.start(late);
  libvirt.up();
  await expect.poll(hints).toEqual([3, 1, 0]);
});

test("a listed domain is known by its UUID, and any other by its name", async () => {
  const first = run("work");
  const [byUuid, byName] = [open("work", { identity: first.uuid }), open("work")];
  await Promise.all([byUuid.inspect(), byName.inspect()]);
  first.name = "renamed";
  expect(await byName.inspect()).toBeNull();
  const second = run("work");
  await expect.poll(async () => (await byName.inspect())?.uuid).toBe(second.uuid);
  await byUuid.attach("<hub/>");
  expect([first.devices, second.devices]).toEqual([["<hub/>"], []]);
});

test("a domain whose memory is arriving is not ready, unlike one that was restored as paused", async () => {
  const work = Object.assign(run("work"), { state: [3, 2], control: [1, 100] });
  await expect(open("work").inspect()).rejects.toMatchObject({ code: "vm_not_ready" });
  work.control = [0, 0];
  expect(await open("work").inspect()).not.toBeNull();
});

test("polkit is asked where libvirt wants it, and a long definition is read whole", async () => {
  libvirt.needsPolkit = true;
  const card = "<hostdev type='pci'><source><address bus='0x01' slot='0x00' function='0x1'/></source></hostdev>";
  libvirt.define("work", [`<!--${"x".repeat(2 ** 21)}-->`, card]);
  const vm = { name: "work", type: "libvirt", uri: libvirt.uri };
  expect(await describe(vm)).toEqual({ cards: ["0000:01:00.1"], version: 11_003_000 });
  await expect(describe({ ...vm, name: "none" })).rejects.toThrow('no domain "none"');
});

test("a socket that is not libvirt's, and a URI that has none, are named as the cause", async () => {
  const socket = join(scratchFolder(), "other");
  const server = createServer((client) => client.on("error", () => {}).write('{"QMP": {}}\r\n')).listen(socket);
  onTestFinished(() => void server.close());
  await expect(open("work", { uri: `qemu:///system?socket=${socket}` }).inspect()).rejects.toThrow("not libvirt's");
  expect(() => endpointOf("qemu+ssh://elsewhere/system", false)).toThrow('leave out "uri"');
});

test("the modular daemon's socket is found under the other one's name", async () => {
  const folder = scratchFolder();
  const modular = new ScriptedLibvirt(join(folder, "virtqemud-sock"));
  modular.start(modular.define("work"));
  const uri = `qemu+unix:///session?socket=${folder}/libvirt-sock`;
  expect(await open("work", { uri }).inspect()).toMatchObject({ name: "work" });
  writeFileSync(join(folder, "libvirt-sock"), "");
  expect(endpointOf(uri, false)).toEqual({ socket: `${folder}/libvirt-sock`, name: "qemu:///session" });
});
