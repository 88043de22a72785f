// Permanent loans: before the VM runs, through a rename, for more than one device, and while the device is away.
import { readFileSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { problemsIn, statusReport } from "../../../src/cli/client/reports.ts";
import { Collector } from "../../../src/metrics/collector.ts";
import { blockDevice, evdevDevice, interfaces, usbDevice } from "../../fakes/devices.ts";
import { CLASSIC, camera, keyboard, serve } from "./support.ts";

const zigbee = (facts = {}) =>
  usbDevice({ sysName: "1-4", vendorId: "1cf1", productId: "0030", serial: "Z1", ...SERIAL_PORT, ...facts });
const SERIAL_PORT = { interfaces: interfaces(":020201:0a0000:") };
const disk = (facts = {}) =>
  blockDevice({ model: "WD Red", serial: "WD1", socket: "pci-0000:00:17.0-ata-2", ...facts });
const OK = { result: "ok" };

async function lending(devices, config = {}) {
  const served = await serve({ devices, ...config });
  const { world } = served;
  const client = await served.owner();
  return {
    ...served,
    client,
    lend: ({ kind, id }, fields = {}) =>
      client.ask(`${kind}_attach`, { device: id, vm: "work", permanent: true, ...fields }),
    loans: async () => (await client.ask("status")).loans,
    async plug(device) {
      await world.plug(device);
      return device;
    },
    expectIn: (vm, ...held) => expect.poll(() => served.holds(vm)).toEqual(held.map(({ id }) => id)),
  };
}

test.each([zigbee, disk, () => evdevDevice({ name: "Remote control" })])(
  "a loan to a VM that is down leaves its old VM, waits, lasts and can be released: %#",
  async (make) => {
    const device = make();
    const { world, client, lend, loans, holds, expectIn } = await lending([device]);
    expect(await lend(device, { vm: "chat", permanent: false })).toEqual(OK);
    await world.vm("work").stop();
    expect((await lend(device)).warnings).toEqual([`work is not running, so ${device.label} will wait for it`]);
    expect(holds("chat")).toEqual([]);
    expect(await loans()).toMatchObject([{ kind: device.kind, state: "waiting", reason: "work is not running" }]);
    await world.restart({ attachConnected: false });
    await world.vm("work").start();
    await expectIn("work", device);
    await expect.poll(loans).toMatchObject([{ state: "attached", devices: [device.id] }]);
    expect(await client.ask(`${device.kind}_release`, { device: device.id })).toEqual(OK);
    expect([holds("work"), world.view(device).state]).toEqual([[], "host"]);
  },
);

test.each([true, false])("a loan follows a renamed VM, and no namesake gets it (permanent: %s)", async (permanent) => {
  const stick = zigbee();
  const { world, lend, holds, expectIn } = await lending([stick], { usbPassthrough: [] });
  world.discover({ work: "A" });
  expect(await lend(stick, { permanent })).toEqual(OK);
  await world.vm("work").stop();
  world.discover({ home: "A", work: "B" });
  await world.vm("work").start();
  await world.restart();
  await world.vm("home").start();
  await expectIn("home", stick);
  expect(world.view(stick).reason).toContain("lent it to home");

  await world.vm("home").stop();
  world.discover({ work: "B", home: "C" });
  await world.vm("home").start();
  await expect.poll(() => world.view(stick).state).toBe("host");
  expect(world.view(stick).reason).toContain("that VM is gone");
  expect([holds("work"), holds("home")]).toEqual([[], []]);
  expect(world.control.loans()).toMatchObject(permanent ? [{ state: "orphaned", loan: { vm: "home" } }] : []);
});

test("a loan's VM is not gone while its hypervisor has yet to list any", async () => {
  const stick = zigbee();
  const { world, client, lend, loans } = await lending([stick], { usbPassthrough: [] });
  world.discover({ work: "A" });
  await lend(stick);
  await world.vm("work").stop();
  world.config = { ...world.config, vms: [], awaitsVms: true };
  await world.restart();
  expect(await loans()).toMatchObject([{ state: "waiting", reason: expect.stringContaining("not been listed yet") }]);
  expect(problemsIn(await client.ask("status"))).toEqual([]);
  world.config = { ...world.config, awaitsVms: false };
  world.discover({});
  expect(await loans()).toMatchObject([{ state: "orphaned" }]);
});

test("answers of format version 1 open whole, and a loan among them learns its VM's identity", async () => {
  const { answers } = JSON.parse(readFileSync("test/fixtures/format-1/vhotplug.state.answers", "utf8"));
  const ids = { id: "0a0a0a0a", vendorId: "1cf1", productId: "0030", serial: "Z1" };
  const old = [...answers, { ...answers[0], ...ids, vm: "work", loan: true, hazards: ["network"] }];
  const { world, plug, expectIn } = await lending([], { usbPassthrough: [] });
  world.close();
  world.files.answers = JSON.stringify({ version: 1, answers: old });
  await world.start();
  expect(world.control.rememberedAnswers()).toEqual(old);
  await expectIn("work", await plug(zigbee()));
  world.discover({ work: "A" });
  expect(JSON.parse(world.files.answers).answers).toMatchObject([old[0], { ...ids, vmIdentity: "A" }]);
});

test.each([
  ["device", { sysName: "1-7" }, { serial: "Z2" }],
  ["model", { sysName: "1-7", serial: "Z2" }, { productId: "df11" }],
  ["model", { serial: "Z2" }, { interfaces: interfaces(":020201:0a0000:030101:") }],
  ["socket", { vendorId: "0483", serial: null, interfaces: interfaces(":030000:") }, { sysName: "1-7" }],
])("a loan of the %s covers %j but not %j", async (scope, covered, other) => {
  const first = zigbee();
  const { world, lend, plug, expectIn } = await lending([first]);
  expect(await lend(first, { scope })).toEqual(OK);
  world.unplug(first);
  const next = await plug(zigbee(covered));
  await expectIn("work", next);
  world.unplug(next);
  expect(world.view(await plug(zigbee(other))).verdict.to).toBe("host");
});

test("a loan of a model takes those that are connected, and a later answer exempts one", async () => {
  const [first, second] = [zigbee(), zigbee({ sysName: "1-7", serial: "Z2" })];
  const { client, lend, expectIn } = await lending([first, second], { usbAuthorization: { enable: true } });
  await client.ask("usb_allow", { device: "Z2", permanent: true });
  expect((await lend(first, { scope: "model" })).warnings).toEqual([`the loan also covers ${second.label}`]);
  await expectIn("work", first, second);
  expect(await client.ask("usb_block", { device: "Z2", permanent: true })).toEqual(OK);
  await expectIn("work", first);
});

test.each([
  ["usb_attach", { vm: "chat", scope: "model" }],
  ["usb_block", { scope: "model" }],
  ["usb_block", { scope: "vendor" }],
])("the loan of a socket outlasts %s %j for a device in it", async (action, fields) => {
  const first = zigbee();
  const { world, client, lend, loans, plug, expectIn } = await lending([first], { usbAuthorization: { enable: true } });
  await lend(first, { scope: "socket" });
  expect(await client.ask(action, { device: "Z1", permanent: true, ...fields })).toEqual(OK);
  await expectIn("work");
  expect((await loans())[0]).toMatchObject({ scope: "socket", state: "missing" });
  world.unplug(first);
  await expectIn("work", await plug(zigbee({ vendorId: "0483" })));
});

test("a device that is lent elsewhere does not hide that another of its model is missing", async () => {
  const [first, second] = [zigbee(), zigbee({ sysName: "1-7", serial: "Z2" })];
  const { world, lend, loans } = await lending([first, second]);
  await lend(second, { vm: "chat" });
  expect(await lend(first, { scope: "model" })).toEqual(OK);
  world.unplug(first);
  expect((await loans()).map(({ vm, state }) => `${vm} ${state}`)).toEqual(["chat attached", "work missing"]);
});

test("a lent device that stays out of its running VM is a problem", async () => {
  const device = disk();
  const { world, client, lend } = await lending([device]);
  const problems = async () => problemsIn(await client.ask("status"));
  await world.vm("work").stop();
  await lend(device);
  world.host.protect(device, "it backs the mount /mnt");
  expect(await problems()).toEqual([]);
  await world.vm("work").start();
  await expect.poll(problems).toEqual([expect.stringContaining("is waiting: it backs the mount /mnt")]);
});

test("a lent device that waits for a frozen VM is a problem", async () => {
  const stick = zigbee();
  const { world, client, lend, plug } = await lending([stick]);
  await lend(stick);
  world.unplug(stick);
  world.vm("work").freeze();
  await plug(zigbee());
  await expect
    .poll(async () => problemsIn(await client.ask("status")))
    .toEqual([expect.stringMatching(/is waiting: .*work does not answer/)]);
});

test("a loan whose device is in another VM names both VMs", async () => {
  const stick = zigbee();
  const { client, lend } = await lending([stick]);
  await lend(stick);
  await lend(stick, { vm: "chat", permanent: false });
  expect(problemsIn(await client.ask("status"))).toEqual([
    expect.stringContaining("is waiting: it is lent to work, but is in chat, because the user lent it to chat until"),
  ]);
});

test("only a client that may lend a disk may delete its loan", async () => {
  const device = disk();
  const api = { token: "never sent", grants: { tcp: [...CLASSIC, "answer"] } };
  const { lend, loans, tcpClient } = await lending([device], { api });
  await lend(device);
  const request = { answer: (await loans())[0].id };
  expect(await (await tcpClient()).ask("answers_delete", request)).toMatchObject({ code: "permission_denied" });
  expect(await loans()).toHaveLength(1);
});

test.each([
  [zigbee, "pci-0000:00:14.0/9"],
  [zigbee, "/dev/bus/usb/001/099"],
  [zigbee, "usb-1-9-77"],
  [disk, "sdc"],
  [disk, "nvme0n1p2"],
])("a serial number does not give a device another's name: %# %s", async (make, name) => {
  const impostor = make({ serial: name });
  const { lend } = await lending([impostor]);
  expect(await lend(impostor, { device: name })).toMatchObject({ code: "not_found" });
});

test("a lent partition is known under a new name, and its neighbours are not", async () => {
  const facts = (partition, name) => ({ disk: name, partition, identity: `block-WD1:${partition ?? "disk"}` });
  const first = disk(facts(1, "sdb"));
  const { world, lend, plug, expectIn } = await lending([first]);
  await lend(first);
  world.unplug(first);
  const [whole, one, two] = [null, 1, 2].map((partition) => disk(facts(partition, "sdc")));
  for (const device of [whole, one, two]) await plug(device);
  await expectIn("work", one);
  expect([whole, two].map((device) => world.view(device).state)).toEqual(["host", "host"]);
  expect(await lend(whole, { vm: "chat" })).toMatchObject({
    code: "in_use",
    error: expect.stringContaining("overlaps"),
  });
});

test("a disk that the host uses is never lent, and one that it relies on only by an exact name", async () => {
  const [mounted, member] = [disk({ disk: "sda", serial: "WD0" }), disk()];
  const { world, lend, expectIn } = await lending([mounted, member]);
  world.host.protect(mounted, "it backs the mount /");
  world.host.reliedOn.add(member.id);
  expect(await lend(mounted, { device: "WD0" })).toMatchObject({ code: "protected" });
  for (const fields of [{ device: "sdb" }, { device: "WD1", scope: "model" }]) {
    expect(await lend(member, fields)).toMatchObject({ code: "protected" });
  }
  expect(await lend(member, { device: "WD1" })).toEqual(OK);
  await expectIn("work", member);
});

test.each([zigbee, disk])("a loan of a socket leaves a later disk that the host relies on: %#", async (make) => {
  const [first, next] = [make(), make({ serial: "OTHER" })];
  const { world, client, lend, loans, plug } = await lending([first]);
  await lend(first, { scope: "socket" });
  world.unplug(first);
  world.host.reliedOn.add(next.id);
  expect(world.view(await plug(next)).verdict.cause).toBe("protected");
  await client.ask("answers_delete", { answer: (await loans())[0].id });
  expect(world.view(next).verdict.to).toBe("host");
});

test.each([
  [zigbee, { scope: "model", permanent: false }, '"scope" needs "permanent"'],
  [zigbee, { scope: "vendor" }, '"device", "model" or "socket"'],
  [zigbee, { vm: "wrok" }, "the VMs are work, chat"],
  [camera, { vm: "chat", scope: "model" }, "only a loan can have a scope"],
  [() => blockDevice(), { scope: "model" }, "the model of /dev/sdb is not known"],
  [() => blockDevice(), { scope: "socket" }, "the socket of /dev/sdb is not known"],
])("bad input changes nothing: %# %j", async (make, fields, cause) => {
  const device = make();
  const { world, lend, holds } = await lending([device]);
  expect((await lend(device, fields)).error).toContain(cause);
  expect([holds("work"), world.control.rememberedAnswers()]).toEqual([[], []]);
});

test("a missing device has a row, an event, a metric and the time of its unplug, also after a restart", async () => {
  vi.useFakeTimers({ toFake: ["Date"], now: new Date("2030-01-01T10:00Z") });
  onTestFinished(() => void vi.useRealTimers());
  const stick = zigbee({ productName: 'Con"Bee' });
  const { world, client, lend, plug } = await lending([stick]);
  await lend(stick);
  expect(problemsIn(await client.ask("status"))).toEqual([]);
  await client.ask("enable_notifications", { all: true });
  vi.setSystemTime("2030-01-09T03:12Z");
  world.unplug(stick);
  const missing = { state: "missing", serial: "Z1", devices: [], last_seen: "2030-01-09T03:12:00.000Z" };
  expect((await client.event("loan_state")).loan).toMatchObject(missing);

  vi.setSystemTime("2030-01-10T08:00Z");
  await world.restart();
  const status = await client.ask("status");
  expect(status.loans).toMatchObject([missing]);
  expect(statusReport(status, false)[1]).toMatch(/^usb +- +1cf1:0030 .* missing .*work.* 2030-01-09 03:12 UTC$/);
  expect(problemsIn(status)).toHaveLength(1);
  const metric = () => /^vhotplug_loan_state\{(.*)\} 1$/m.exec(new Collector(world.control).text(false))[1];
  expect(metric()).toMatch(/^loan="\w{8}",device="Logitech, Inc. Con\\"Bee",vm="work",state="missing"$/);
  await plug(zigbee());
  await expect.poll(metric).toContain('state="attached"');
});

test("a serial number or a socket names a device, and an ambiguous name lists only names that work", async () => {
  const twins = ["1-5", "1-6"].map((sysName) => keyboard({ sysName, serial: "0001" }));
  const [stick, impostor] = [zigbee({ serial: "DE_24" }), keyboard({ sysName: "1-7", serial: "1-9" })];
  const { client, expectIn } = await lending([...twins, stick, impostor, disk({ partition: 1 }), disk()]);
  const inspect = (device) => client.ask("usb_inspect", { device });
  for (const name of ["DE_24", "DE 24", "pci-0000:00:14.0/4"]) {
    expect((await inspect(name)).device).toMatchObject({ id: stick.id, serial: "DE_24", socket: stick.socket });
  }
  expect(await inspect("1-9")).toMatchObject({ code: "not_found" });
  expect((await inspect("0001")).error).toMatch(/name one of 1-5 \([^0)]*0\), 1-6 \([^0)]*0\)$/);
  expect(await client.ask("block_attach", { device: "pci-0000:00:17.0-ata-2", vm: "work" })).toEqual(OK);
  const { block_devices } = await client.ask("block_list");
  expect(block_devices).toMatchObject([{ sys_name: "sdb", serial: "WD1", socket: "pci-0000:00:17.0-ata-2" }]);
  await expectIn("work", ...block_devices);
});

test.each(["ask", "block"])(
  "a key without a serial number is told of its port, with unmatched: %s",
  async (unmatched) => {
    const key = keyboard();
    const { world, client, plug } = await lending([key], { usbAuthorization: { enable: true, unmatched } });
    const allow = ({ id }, scope) => client.ask("usb_allow", { device: id, permanent: true, scope });
    expect((await allow(key)).warnings).toEqual([expect.stringMatching(/only in that port; --scope model/)]);
    world.unplug(key);
    const moved = await plug(keyboard({ sysName: "1-7" }));
    expect(world.view(moved).reason).toMatch(/only in the port pci-0000:00:14.0\/4; --scope model/);
    expect(await allow(moved, "model")).toEqual(OK);
    world.unplug(moved);
    expect(world.view(await plug(keyboard({ sysName: "1-8" }))).state).toBe("host");
  },
);

test.each([
  [":020201:0a0000:", "medium", "serial port"],
  [":020200:0a0000:", "medium", "serial port"],
  [":0202ff:0a0000:", "high", "network adapter"],
  [":020201:020600:0a0000:", "high", "network adapter"],
])("the risk of %s is %s: a %s", async (codes, level, words) => {
  const { client } = await lending([zigbee({ interfaces: interfaces(codes) })]);
  const { risk } = await client.ask("usb_inspect", { device: "1-4" });
  expect([risk.level, risk.reasons[0]]).toEqual([level, expect.stringContaining(words)]);
});
