// A guest may have data that it has not written yet, so its storage leaves only when somebody asks for that device.
import { describe, expect, test } from "vitest";
import { blockDevice, interfaces, pciDevice } from "../../fakes/devices.ts";
import { startDaemon, useOwnClock, VMS } from "./running-daemon.ts";
import { keyboard, stick } from "./support.ts";

useOwnClock();

const SAYS_IT_STAYS = /stay|until/;
const STORAGE = {
  usb: { make: stick, selector: { interfaceClass: 8 } },
  block: { make: () => blockDevice({ fsLabel: "DATA" }), selector: { label: "DATA" } },
  pci: { make: () => pciDevice({ deviceClass: 1, deviceSubclass: 8, driver: "nvme" }), selector: { deviceClass: 1 } },
};

const rules = (kind, options = {}) => ({
  [`${kind}Passthrough`]: [{ targetVm: "work", tag: "data", allow: [STORAGE[kind].selector], ...options }],
});

/** `moves` lists whatever the VMs gain or lose from now on, so that a quick replug shows too. */
async function inWork(kind, options = {}, device = STORAGE[kind].make()) {
  const daemon = await startDaemon(rules(kind, options), [device]);
  expect(daemon.vmOf(device)).toBe("work");
  const moves = [];
  for (const { name } of VMS) daemon.world.vm(name).observe = (change) => moves.push(`${change} ${name}`);
  const expectToStay = async () => {
    expect(moves).toEqual([]);
    expect(await daemon.statusOf(device)).toMatchObject({ vm: "work", reason: expect.stringMatching(SAYS_IT_STAYS) });
  };
  return { daemon, device, moves, expectToStay };
}

/** In a warning or in a refusal. */
const expectReplyToSaySo = (reply) => expect([reply.error, reply.warnings].join()).toMatch(SAYS_IT_STAYS);

describe.each(Object.keys(STORAGE))("writable %s storage", (kind) => {
  const RELOADS = {
    "moves its rule": rules(kind, { targetVm: "chat" }),
    "denies it": rules(kind, { deny: [STORAGE[kind].selector] }),
    "deletes its rule": { [`${kind}Passthrough`]: [] },
    "deletes its rule and its VM": { [`${kind}Passthrough`]: [], vms: VMS.slice(1) },
  };

  test.each(Object.keys(RELOADS))("stays after a reload that %s, and after a restart", async (change) => {
    const { daemon, expectToStay } = await inWork(kind);
    expectReplyToSaySo({ warnings: await daemon.reload(RELOADS[change]) });
    await expectToStay();
    await daemon.restart();
    await expectToStay();
  });

  test("follows its new rule once the VM has ended", async () => {
    const { daemon, device, expectToStay } = await inWork(kind);
    await daemon.reload(RELOADS["moves its rule"]);
    await expectToStay();
    daemon.world.vm("work").stop();
    await daemon.settle();
    expect(daemon.vmOf(device)).toBe("chat");
  });

  test("follows its new rule after a replug", async () => {
    const { daemon, device, expectToStay } = await inWork(kind);
    await daemon.reload(RELOADS["moves its rule"]);
    await expectToStay();
    await daemon.unplug(device);
    expect(daemon.vmOf(await daemon.plug(STORAGE[kind].make()))).toBe("chat");
  });

  test("moves on an attach that names it, but not on one by its tag", async () => {
    const { daemon, device, expectToStay } = await inWork(kind);
    await daemon.reload(RELOADS["moves its rule"]);
    expectReplyToSaySo(await daemon.ask(`${kind}_attach`, { tag: "data" }));
    await expectToStay();
    await daemon.ok(`${kind}_attach`, { device: device.id, vm: "chat" });
    expect(daemon.vmOf(device)).toBe("chat");
  });

  test.each(Object.keys(RELOADS))("leaves on a detach that names it, after a reload that %s", async (change) => {
    const { daemon, device, expectToStay } = await inWork(kind);
    await daemon.reload(RELOADS[change]);
    await expectToStay();
    await daemon.ok(`${kind}_detach`, { device: device.id });
    expect(daemon.vmOf(device)).toBe(null);
  });

  test("leaves once its VM answers a detach, even if its rule is gone by then", async () => {
    const { daemon, device } = await inWork(kind);
    daemon.world.vm("work").freeze();
    daemon.world.vm("work").hint();
    await daemon.settle();
    const detach = daemon.world.control.detach(device.id).catch(({ code }) => code);
    await daemon.reload(RELOADS["deletes its rule"]);
    expect(await detach).toBe("vm_unresponsive");
    daemon.world.vm("work").thaw();
    await daemon.settle();
    expect(daemon.vmOf(device)).toBe(null);
  });

  test("stays on a switch to the host, and leaves on a detach of its tag", async () => {
    const { daemon, device, moves } = await inWork(kind);
    expectReplyToSaySo(await daemon.ask("switch", { tag: "data", host: true }));
    expect(moves).toEqual([]);
    await daemon.ok(`${kind}_detach`, { tag: "data" });
    expect(daemon.vmOf(device)).toBe(null);
  });

  test("stays through a sleep, unless its rule says skipOnSuspend: false", async () => {
    const { daemon, device, moves } = await inWork(kind);
    await daemon.sleep();
    await daemon.wake();
    expect(moves).toEqual([]);

    await daemon.reload(rules(kind, { skipOnSuspend: false }));
    await daemon.sleep();
    expect(daemon.vmOf(device)).toBe(null);
    await daemon.wake();
    expect(moves).toEqual(["detach work", "attach work"]);
  });
});

test.each(["usb", "pci"])("writable %s storage stays on a suspend", async (kind) => {
  const { daemon, moves } = await inWork(kind);
  expectReplyToSaySo(await daemon.ask(`${kind}_suspend`));
  await daemon.ok(`${kind}_resume`);
  expect(moves).toEqual([]);
});

test.each([{ vm: "chat" }, { next: true }])("a stick stays on a switch with %o", async (place) => {
  const { daemon, moves } = await inWork("usb", { targetVm: null, allowedVms: ["work", "chat"], chooseVm: "running" });
  expectReplyToSaySo(await daemon.ask("switch", { tag: "data", ...place }));
  expect(moves).toEqual([]);
});

test("a device counts as storage if one of its interfaces is", async () => {
  const { daemon, expectToStay } = await inWork("usb", {}, stick({ interfaces: interfaces(":030101:080650:") }));
  await daemon.reload(rules("usb", { targetVm: "chat" }));
  await expectToStay();
});

test("a lent stick stays through a sleep, and when a new rule or hostDeny covers it", async () => {
  const device = stick();
  const daemon = await startDaemon({}, [device]);
  await daemon.ok("usb_attach", { device: device.id, vm: "work" });
  await daemon.sleep();
  expect(daemon.vmOf(device)).toBe("work");
  await daemon.wake();
  const denied = { usbAuthorization: { enable: true, hostDeny: [STORAGE.usb.selector] } };
  for (const changes of [rules("usb", { targetVm: "chat" }), denied]) {
    await daemon.reload(changes);
    expect(daemon.vmOf(device)).toBe("work");
  }
});

test("a card stays with the storage controller of its IOMMU group", async () => {
  const devices = [pciDevice(), pciDevice({ address: "0000:01:00.1", deviceClass: 1 })];
  const rule = { targetVm: "work", pciIommuAddAll: true, allow: [{ deviceClass: 2 }] };
  const daemon = await startDaemon({ pciPassthrough: [rule] }, devices);
  await daemon.reload({ pciPassthrough: [{ ...rule, targetVm: "chat" }] });
  expect(daemon.vmOf(devices[1])).toBe("work");
  expect(daemon.vmOf(devices[0])).not.toBe("chat");
});

test("a storage controller stays on an attach by the tag of a card of its group that is in no VM", async () => {
  const card = pciDevice({ address: "0000:01:00.1" });
  const { daemon, moves } = await inWork("pci");
  await daemon.plug(card);
  const allow = [{ address: card.address }];
  await daemon.reload(rules("pci", { targetVm: "chat", pciIommuAddAll: true, allow }));
  const warnings = await daemon.world.control.attach(card.id, null, "host", true);
  expect(moves).toEqual([]);
  expectReplyToSaySo({ warnings });
});

test("a new readOnly is in force only from the next attach, and status says so", async () => {
  const { daemon, device, moves } = await inWork("block");
  await daemon.reload(rules("block", { readOnly: true }));
  expect(moves).toEqual([]);
  expect((await daemon.statusOf(device)).reason).toMatch(/read-?only/i);
  await daemon.ok("block_detach", { device: device.id });
  await daemon.ok("block_attach", { device: device.id });
  expect(daemon.world.vm("work").entries).toMatchObject([{ options: { readOnly: true } }]);
});

test("a read-only disk and a keyboard still follow a reload and leave for a sleep", async () => {
  const devices = [STORAGE.block.make(), keyboard()];
  const to = (targetVm) => ({
    ...rules("block", { targetVm, readOnly: true }),
    ...rules("usb", { targetVm, allow: [{ interfaceClass: 3 }] }),
  });
  const daemon = await startDaemon(to("work"), devices);
  await daemon.reload(to("chat"));
  expect(devices.map(daemon.vmOf)).toEqual(["chat", "chat"]);
  await daemon.sleep();
  expect(devices.map(daemon.vmOf)).toEqual([null, null]);
});

describe("what the storage is connected through stays too", () => {
  const RELOADS = {
    "blocks its USB device": { usbAuthorization: { enable: true, hostDeny: [STORAGE.usb.selector] } },
    "deletes the rule that let its USB device in": { blockPassthrough: [] },
  };

  test.each(Object.keys(RELOADS))("a disk, after a reload that %s", async (change) => {
    const parent = stick();
    const disk = blockDevice({ fsLabel: "DATA", usbParent: parent });
    const daemon = await startDaemon(
      {
        ...rules("block", { allow: [{ vendorId: parent.vendorId }] }),
        usbAuthorization: { enable: true, unmatched: "block" },
      },
      [parent, disk],
    );
    expectReplyToSaySo({ warnings: await daemon.reload(RELOADS[change]) });
    expect([daemon.vmOf(disk), daemon.world.host.hasDriver(parent)]).toEqual(["work", true]);
    expect((await daemon.statusOf(parent)).reason).toContain(disk.label);
    await daemon.ok("block_detach", { device: disk.id });
    expect(daemon.world.host.hasDriver(parent)).toBe(false);
  });

  test("a stick, after a reload that gives its USB controller to a VM", async () => {
    const { daemon, device, moves } = await inWork("usb");
    const controller = await daemon.plug(pciDevice({ address: "0000:00:14.0" }));
    const pciPassthrough = [{ targetVm: "chat", allow: [{ address: controller.address }] }];
    expectReplyToSaySo({ warnings: await daemon.reload({ pciPassthrough }) });
    expect([moves, daemon.world.host.hasDriver(controller)]).toEqual([[], true]);
    await daemon.ok("usb_detach", { device: device.id });
    expect(daemon.vmOf(controller)).toBe("chat");
  });
});

test.each([
  ["a switch to the host", async (control, id) => (await control.switch([id], { vm: null })).warnings],
  ["a switch to another VM", async (control, id) => (await control.switch([id], { vm: "chat" })).warnings],
  ["an attach by its tag", (control, id) => control.attach(id, "chat", "host", true)],
])("a stick stays on %s, in a VM that has not answered since the daemon started", async (_, request) => {
  const rule = { targetVm: null, allowedVms: ["work", "chat"], chooseVm: "running" };
  const { daemon, device, moves } = await inWork("usb", rule);
  const work = Object.assign(daemon.world.vm("work"), { frozen: true, timeoutMs: 60_000 });
  await daemon.restart();
  const warnings = request(daemon.world.control, device.id);
  work.thaw();
  await daemon.settle();
  expect(moves).toEqual([]);
  expectReplyToSaySo({ warnings: await warnings });
});

test("a stick goes back if its permanent loan cannot be saved", async () => {
  const device = stick();
  const daemon = await startDaemon({}, [device]);
  daemon.world.diskFull = true;
  const reply = await daemon.ask("usb_attach", { device: device.id, vm: "work", permanent: true });
  expect([reply.result, daemon.vmOf(device)]).toEqual(["failed", null]);
});
