import { once } from "node:events";
import { expect, test } from "vitest";
import { RECONNECT_MS } from "../../../src/broker/requests/reservation-queue.ts";
import { interfaces, usbDevice } from "../../fakes/devices.ts";
import { pass, restart } from "../broker/support.ts";
import { useOwnClock } from "./running-daemon.ts";
import { CLASSIC, keyboard, serve, vm } from "./support.ts";

useOwnClock();

const VMS = ["work", "chat"];
const POOL = { allowedVms: VMS, chooseVm: "reservation", tag: "boards", follow: 5, allow: [{ vendorId: "2e8a" }] };
const board = (port, serial = `B${port}`) =>
  usbDevice({ sysName: `1-${port}`, vendorId: "2e8a", serial, interfaces: interfaces(":020200:") });
/** Writable storage, which only `follow` gives to a VM. */
const bootLoader = (port) => usbDevice({ sysName: `1-${port}`, vendorId: "0483", interfaces: interfaces(":080650:") });

async function rig(devices, rule = {}, sections = {}) {
  const daemon = await serve({ usbPassthrough: [{ ...POOL, ...rule }], devices, ...sections });
  const { world } = daemon;
  await pass(1000);
  const admin = await daemon.owner();
  const settled = async (reply) => (await Promise.all([await reply, pass(1000)]))[0];
  const job = async (fields, client) => {
    const own = client ?? (await daemon.owner());
    const reply = await settled(own.ask("usb_reserve", { ...(fields.device ? {} : { tag: "boards" }), ...fields }));
    const key = reply.reservation;
    /** The reply to a later request shows that every event has arrived. */
    const news = async () => {
      await own.ask("usb_list");
      return JSON.parse(own.unread.at(-1));
    };
    const kill = async () => {
      await once(own.socket.end(), "close");
      await pass(1000);
    };
    return { reply, key, news, kill, finish: () => settled(own.ask("reservation_end", { reservation: key })) };
  };
  return {
    ...daemon,
    job,
    ask: (action, fields) => settled(admin.ask(action, fields)),
    vmOf: ({ id }) => VMS.find((name) => daemon.holds(name).includes(id)) ?? null,
    async replace(old, successor, awayMs = 0) {
      world.unplug(old);
      await pass(awayMs);
      await settled(world.plug(successor));
      return successor;
    },
  };
}

test("jobs get the boards in turn, and a board that no job has is in no VM", async () => {
  const [first, second] = [board(1), board(2)];
  const { job, vmOf, ask } = await rig([first, second]);
  expect([vmOf(first), vmOf(second)]).toEqual([null, null]);
  const [a, b] = [await job({ vm: "work", job: "nightly" }), await job({ vm: "chat" })];
  const [c, d] = [await job({ vm: "chat" }), await job({ vm: "work" })];
  expect([vmOf(first), vmOf(second)]).toEqual(["work", "chat"]);
  expect(await a.news()).toMatchObject({ state: "attached", usb_device: { serial: "B1" } });
  expect(await c.news()).toMatchObject({ state: "waiting", reason: expect.stringContaining('"nightly" of uid') });
  expect((await ask("status")).devices[0].reservation).toMatchObject({
    vm: "work",
    holder: expect.stringMatching(/nightly/),
  });

  await a.kill();
  expect([vmOf(first), (await c.news()).state, (await d.news()).state]).toEqual(["chat", "attached", "waiting"]);
  await d.kill();
  expect(await b.finish()).toMatchObject({ result: "ok" });
  expect(await ask("usb_resume")).toEqual({ result: "ok" });
  expect(vmOf(second)).toBe(null);
  const told = (await ask("history", { device: "B1" })).entries.map(({ detail }) => detail);
  expect(told).toContain("end its reservation, by disconnecting");
});

test.each([
  ["usb_attach", { device: "B1", vm: "chat" }],
  ["usb_attach", { device: "B1", vm: "work" }],
  ["usb_attach", { tag: "boards", vm: "chat" }],
  ["usb_detach", { device: "B1", reservation: "a guess" }],
  ["usb_release", { device: "B1" }],
  ["usb_reset", { device: "B1" }],
  ["switch", { tag: "boards", vm: "chat" }],
])("%s %j is refused, and names the holder", async (action, fields) => {
  const device = board(1);
  const { job, ask, vmOf } = await rig([device]);
  const holder = await job({ vm: "work", job: "nightly" });
  expect(await ask(action, fields)).toMatchObject({
    code: "in_use",
    error: expect.stringContaining('work by "nightly"'),
  });
  expect([vmOf(device), (await holder.news()).state]).toEqual(["work", "attached"]);
});

test("the holder may reset its board, but not send it to another VM", async () => {
  const device = board(1);
  const { job, ask, vmOf } = await rig([device]);
  const { key: reservation, finish } = await job({ vm: "work" });
  expect(await ask("usb_reset", { device: "1-1", reservation })).toEqual({ result: "ok" });
  expect(await ask("usb_attach", { device: "1-1", vm: "chat", reservation })).toMatchObject({ code: "in_use" });
  expect(await ask("usb_attach", { device: "1-1", reservation })).toEqual({ result: "ok" });
  expect(vmOf(device)).toBe("work");
  await finish();
  expect(vmOf(device)).toBe(null);
});

test("a board that its job detached is free after that job, unlike one that an admin detached", async () => {
  const device = board(1);
  const { job, ask, vmOf } = await rig([device]);
  const [killed, next] = [await job({ vm: "work" }), await job({ vm: "chat" })];
  expect(await ask("usb_detach", { device: "B1", reservation: killed.key })).toEqual({ result: "ok" });
  await killed.kill();
  expect(vmOf(device)).toBe("chat");
  await ask("usb_detach", { device: "B1", reservation: next.key });
  await ask("usb_detach", { device: "B1", force: true });
  expect((await (await job({ vm: "work" })).news()).reason).toContain("reserved by name");
});

test("only an admin's suspend takes a board from its job", async () => {
  const device = board(1);
  const { job, ask, vmOf, tcpClient } = await rig([device]);
  await job({ vm: "work", job: "nightly" });
  expect((await (await tcpClient()).ask("usb_suspend")).warnings).toEqual([expect.stringContaining('"nightly"')]);
  expect(vmOf(device)).toBe("work");
  await ask("usb_suspend");
  expect(vmOf(device)).toBe(null);
});

test.each([
  ["B1", "moved"],
  ["1-1", "other"],
])("a job that waits for %s gets the %s board after a swap", async (name, wanted) => {
  const first = board(1);
  const { job, replace, vmOf, world } = await rig([first]);
  const [holder, next] = [await job({ vm: "work" }), await job({ device: name, vm: "chat" })];
  const boards = { other: await replace(first, board(1, "B2")), moved: board(2, "B1") };
  await holder.kill();
  expect((await next.news()).state).toBe(wanted === "moved" ? "waiting" : "attached");
  world.plug(boards.moved);
  await pass(1000);
  expect(Object.keys(boards).filter((one) => vmOf(boards[one]) === "chat")).toEqual([wanted]);
});

test("a job that waits for a serial number gets that board in its boot loader", async () => {
  const device = board(1);
  const { job, replace, vmOf } = await rig([device]);
  const holder = await job({ vm: "work" });
  const loader = await replace(device, bootLoader(1));
  await job({ device: "B1", vm: "chat" });
  await holder.kill();
  expect(vmOf(loader)).toBe("chat");
});

test("only an admin's force that succeeds ends a reservation, and the queue then leaves that board alone", async () => {
  const api = { token: "never sent", grants: { tcp: [...CLASSIC, "reserve"] } };
  const device = board(1);
  const { job, ask, vmOf, tcpClient, world } = await rig([device], {}, { api });
  const [holder, next] = [await job({ vm: "work" }, await tcpClient()), await job({ vm: "work" })];
  const force = { device: "1-1", vm: "chat", force: true };
  expect(await (await tcpClient()).ask("usb_attach", force)).toMatchObject({ code: "permission_denied" });
  world.vm("chat").capacity = 0;
  expect(await ask("usb_attach", force)).toMatchObject({ code: "no_free_port" });
  expect([vmOf(device), (await holder.news()).state]).toEqual(["work", "attached"]);

  world.vm("chat").capacity = 1;
  expect(await ask("usb_attach", force)).toEqual({ result: "ok" });
  expect(await holder.news()).toMatchObject({ state: "ended", reason: expect.stringContaining("by force") });
  expect([vmOf(device), (await next.news()).reason]).toEqual(["chat", expect.stringContaining("reserved by name")]);
  await ask("usb_detach", { device: "1-1" });
  expect(vmOf(device)).toBe(null);
  await (await job({ device: "1-1", vm: "chat" })).finish();
  expect([vmOf(device), (await next.news()).state]).toEqual(["work", "attached"]);
});

test("a reservation holds through a boot loader, however long the board is away, and is then given back", async () => {
  const device = board(1);
  const { job, replace, vmOf } = await rig([device]);
  const holder = await job({ vm: "chat" });
  const loader = await replace(device, bootLoader(1), 60_000);
  const next = await job({ device: "2e8a:c31c", vm: "work" });
  expect([vmOf(loader), (await next.news()).state]).toEqual(["chat", "waiting"]);
  await holder.kill();
  expect(vmOf(loader)).toBe("work");
});

test.each([{}, { chooseVm: null }])(
  "a board that returns after its job has ended is in no VM, with %j",
  async (rule) => {
    const device = board(1);
    const { job, world, vmOf } = await rig([device], rule);
    const holder = await job({ vm: "chat" });
    world.unplug(device);
    await holder.kill();
    const loader = bootLoader(1);
    world.plug(loader);
    await restart(world);
    expect(vmOf(loader)).toBe(null);
  },
);

test("a restart keeps holders and the queue, even if the board re-enumerates meanwhile, but not a dead job", async () => {
  const [first, second] = [board(1), board(2)];
  const { job, world, vmOf, owner } = await rig([first, second]);
  const jobs = [await job({ vm: "chat" }), await job({ vm: "chat" }), await job({ vm: "work" })];
  world.close();
  for (const one of jobs) await one.kill();
  world.unplug(first);
  const loader = bootLoader(1);
  world.plug(loader);
  await restart(world);
  const client = await owner();
  for (const { key } of [jobs[2], jobs[0]]) await client.ask("reservation_keep", { reservation: key });
  await pass(1000);
  expect([vmOf(loader), vmOf(second)]).toEqual(["chat", "chat"]);
  await pass(RECONNECT_MS);
  expect([vmOf(loader), vmOf(second)]).toEqual(["chat", "work"]);
  expect(await client.ask("reservation_keep", { reservation: jobs[1].key })).toMatchObject({ code: "not_found" });
});

test("a reserved board waits for its VM, where its rule would send it to another", async () => {
  const device = board(1);
  const { job, world, vmOf } = await rig([device], { chooseVm: "running" });
  await job({ vm: "chat" });
  world.vm("chat").stop();
  await pass(10_000);
  expect(vmOf(device)).toBe(null);
});

test("a job whose VM is down holds up nobody, and a frozen VM's board goes to nobody", async () => {
  const device = board(1);
  const { job, world, vmOf } = await rig([device]);
  world.vm("work").stop();
  await pass(1000);
  const [early, late] = [await job({ vm: "work" }), await job({ vm: "chat" })];
  expect([vmOf(device), (await early.news()).reason]).toEqual(["chat", expect.stringContaining("not running")]);
  world.vm("work").start();
  world.vm("chat").freeze();
  await late.kill();
  await pass(30_000);
  expect((await early.news()).state).toBe("waiting");
  world.vm("chat").thaw();
  await pass(30_000);
  expect(vmOf(device)).toBe("work");
});

test("a stick that a guest can write to is not taken for a job", async () => {
  const stick = bootLoader(1);
  const { job, world, vmOf } = await rig([stick], { chooseVm: "running", allow: [{ vendorId: "0483" }] });
  expect((await (await job({ vm: "chat" })).news()).reason).toContain("writable storage");
  expect([vmOf(stick), world.view(stick).reservation]).toEqual(["work", null]);
});

test.each([
  [{ vm: "work", tag: "bords" }, "not_found", "the tags are boards"],
  [{ vm: "wrok" }, "unknown_vm", "work, chat"],
  [{ vm: "spare" }, "not_allowed", "may go to work, chat"],
  [{ vm: "spare", device: "1-1" }, "not_allowed", "work or chat"],
  [{ vm: "work", device: "1-9" }, "not_found", "1-1"],
  [{ vm: "work", device: "1-4" }, "no_rule", "cannot go to a VM"],
  [{ vm: "work", device: "1-1", tag: "boards" }, "bad_request", "exactly one"],
])("%j is refused and changes nothing", async (fields, code, text) => {
  const device = board(1);
  const { job, vmOf } = await rig([device, keyboard()], {}, { vms: [...VMS, "spare"].map((name) => vm(name)) });
  expect((await job(fields)).reply).toMatchObject({ code, error: expect.stringContaining(text) });
  await job({ vm: "chat" });
  expect(vmOf(device)).toBe("chat");
});

test("a confined guest can neither reserve nor learn who has", async () => {
  const permissions = [...CLASSIC, "status", "admin"];
  const vms = [vm("work", { cid: 3, ownDevicesOnly: true, permissions }), vm("chat")];
  const { job, guest } = await rig([board(1)], {}, { vms });
  await job({ vm: "work", job: "secret" });
  const client = guest(3);
  expect(await client.ask("usb_reserve", { tag: "boards", vm: "work" })).toMatchObject({ code: "permission_denied" });
  const replies = [await client.ask("usb_detach", { device: "1-1", force: true }), await client.ask("status")];
  expect(replies[0].code).toBe("in_use");
  expect(JSON.stringify(replies)).not.toContain("secret");
});
