import { basename } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { blockReader } from "../../../src/devices/block/reader.ts";
import { Inventory } from "../../../src/devices/inventory.ts";
import { usbReader } from "../../../src/devices/usb/reader.ts";
import { kernelRecord } from "../../../src/linux/udev.ts";
import { fakeMachine, recordOf } from "../../fakes/machine.ts";
import { memoryLog } from "../../fakes/memory.ts";

function setUp(readers = [usbReader, blockReader]) {
  const machine = fakeMachine();
  const unprocessed = new Set();
  const reports = [];
  const log = memoryLog();
  const inventory = new Inventory({
    sysRoot: machine.roots.sys,
    readers,
    context: { config: null, log, lookUp: (sysPath) => (unprocessed.has(sysPath) ? null : kernelRecord(sysPath)) },
    listener: {
      present: (device) => reports.push(`+${device.sysName}`),
      gone: (id) => reports.push(`-${id.replace(/^\w+-(\d+-[\d_]+|\w+)-.*/, "$1")}`),
    },
  });
  onTestFinished(() => {
    inventory.close();
    vi.useRealTimers();
  });
  return { machine, hub: machine.rootHub(1), inventory, unprocessed, log, reports: () => reports.splice(0) };
}

const event = (ACTION, sysPath, properties) => recordOf(sysPath, { ACTION, ...properties });

test("reports a plug before the event's handler returns, and only once", () => {
  const { machine, hub, inventory, reports } = setUp();
  const sysPath = machine.plug(hub, 1);
  expect(inventory.handle(event("add", sysPath))).toBe(true);
  expect(reports()).toEqual(["+1-1"]);
  expect(inventory.handle(event("bind", sysPath))).toBe(true);
  const removal = event("remove", sysPath);
  machine.unplug(sysPath);
  inventory.handle(removal);
  expect(reports()).toEqual(["-1-1"]);
});

test("leaves a device that udev has not processed until its event", async () => {
  const { machine, hub, inventory, unprocessed, reports } = setUp();
  machine.plug(hub, 1);
  const late = machine.plug(hub, 2);
  unprocessed.add(late);
  await inventory.scan();
  expect(reports()).toEqual(["+1-1"]);
  inventory.handle(event("add", late));
  expect(reports()).toEqual(["+1-2"]);
});

test("a device that a new config makes its reader ignore is reported gone", async () => {
  let isIgnored = false;
  const { machine, hub, inventory, reports } = setUp([{ ...usbReader, ignores: () => isIgnored }]);
  machine.plug(hub, 1);
  await inventory.scan();
  isIgnored = true;
  await inventory.scan({ reread: true });
  expect(reports()).toEqual(["+1-1", "-1-1"]);
});

test("a scan finds what was unplugged, swapped and plugged without an event", async () => {
  const { machine, hub, inventory, reports } = setUp();
  const [, swapped, unplugged] = [1, 2, 3].map((port) => machine.plug(hub, port));
  await inventory.scan();
  reports();
  machine.unplug(swapped);
  machine.unplug(unplugged);
  for (const port of [2, 4]) machine.plug(hub, port);
  await inventory.scan();
  expect(reports()).toEqual(["-1-3", "-1-2", "+1-2", "+1-4"]);
});

test("notices a lost removal or a lost plug", () => {
  const { machine, hub, inventory, reports } = setUp();
  const sysPath = machine.plug(hub, 1);
  expect(inventory.handle(event("bind", sysPath))).toBe(false);
  machine.unplug(sysPath);
  expect(inventory.handle(event("add", machine.plug(hub, 1)))).toBe(false);
  expect(reports()).toEqual(["+1-1", "-1-1", "+1-1"]);
});

test("late events of a predecessor neither name its successor nor remove it", async () => {
  const { machine, hub, inventory, reports } = setUp();
  const sysPath = machine.plug(hub, 1);
  const [added, removed] = [event("add", sysPath, { ID_SERIAL_SHORT: "trusted" }), event("remove", sysPath)];
  machine.unplug(sysPath);
  machine.plug(hub, 1);
  inventory.handle(added);
  expect(reports()).toEqual([]);
  await inventory.scan();
  inventory.handle(removed);
  expect(reports()).toEqual(["+1-1"]);
  expect(inventory.devices()).toMatchObject([{ serial: null }]);
});

test("waits for missing facts, gives up with a warning, and leaves no timer behind", () => {
  vi.useFakeTimers();
  const { machine, hub, inventory, log, reports } = setUp();
  const [slow, broken, gone] = [1, 2, 3].map((port) => machine.plug(hub, port, { speed: null }));
  for (const sysPath of [slow, broken, gone]) inventory.handle(event("add", sysPath));
  vi.advanceTimersByTime(500);
  expect(reports()).toEqual([]);
  machine.write(slow, { speed: 12 });
  machine.unplug(gone);
  vi.runAllTimers();
  expect(reports()).toEqual(["+1-1"]);
  expect(log.lines).toEqual([expect.stringMatching(/^warn Ignoring .*1-2: .*speed cannot be read/)]);
});

test("does not report a device that was swapped during a slow read", async () => {
  const { machine, hub, inventory, reports } = setUp([
    { ...usbReader, read: async (...args) => usbReader.read(...args) },
  ]);
  const sysPath = machine.plug(hub, 1);
  const scanned = inventory.scan();
  machine.unplug(sysPath);
  machine.plug(hub, 1);
  await scanned;
  expect(reports()).toEqual([]);
});

test("reports companions together, or none of them", () => {
  vi.useFakeTimers();
  const paths = [];
  const { machine, hub, inventory, reports } = setUp([{ ...usbReader, companions: () => paths.slice(1) }]);
  paths.push(machine.plug(hub, 1), machine.plug(hub, 2, { speed: null }));
  inventory.handle(event("add", paths[0]));
  expect(reports()).toEqual([]);
  machine.write(paths[1], { speed: 12 });
  vi.advanceTimersToNextTimer();
  expect(reports()).toEqual(["+1-1", "+1-2"]);
});

test("lists disks and partitions with their USB device, but nothing virtual or empty", async () => {
  const { machine, hub, inventory } = setUp([blockReader]);
  const stick = machine.plug(hub, 2);
  const partition = machine.partition(machine.disk(`${stick}/1-2:1.0/host0`, "sda"), 1);
  machine.disk(`${stick}/1-2:1.0/host0`, "sdb", { size: 0 });
  for (const name of ["loop0", "dm-0"]) machine.disk(null, name);
  await inventory.scan();
  inventory.handle(
    event("change", partition, { ID_SERIAL: "Acme_1-0:0", ID_FS_LABEL_ENC: "My\\x20d\u00e4ta", ID_FS_UUID: "AB" }),
  );
  const common = { unit: "block-sda", socket: "pci-0000:00:14.0/2", usbParent: { sysName: "1-2" } };
  expect(inventory.devices()).toMatchObject([
    { ...common, node: "/dev/sda", partition: null, sizeBytes: 1 << 20 },
    {
      ...common,
      node: "/dev/sda1",
      partition: 1,
      identity: "block-Acme_1-0:0:1",
      fsLabel: "My d\u00e4ta",
      fsUuid: "AB",
    },
  ]);
});

test("a disk appears only when udev has read all its partitions, and follows their labels", async () => {
  const { machine, inventory, unprocessed, reports } = setUp([blockReader]);
  const disk = machine.disk(machine.pci("0000:00:17.0"), "sda");
  const [first, second] = [1, 2].map((number) => machine.partition(disk, number));
  unprocessed.add(first).add(second);
  inventory.handle(event("add", disk));
  unprocessed.delete(first);
  inventory.handle(event("add", first));
  expect(reports()).toEqual(["+sda1"]);

  unprocessed.delete(second);
  inventory.handle(event("add", second));
  expect(reports()).toEqual(["+sda", "+sda2"]);
  machine.write(second, { uevent: "DEVTYPE=partition\nID_FS_LABEL=SECRET" });
  inventory.handle(event("change", second));
  const partitions = () => inventory.devices().find(({ sysName }) => sysName === "sda").partitions;
  expect(partitions()).toMatchObject([{ fsLabel: null }, { node: "/dev/sda2", fsLabel: "SECRET" }]);

  // The kernel drops all partitions for a moment when it reads the table again.
  for (const partition of [first, second]) {
    const removal = event("remove", partition);
    machine.unplug(partition);
    inventory.handle(removal);
  }
  expect(partitions()).toHaveLength(2);
  inventory.handle(event("change", disk, { ID_PART_TABLE_TYPE: "gpt" }));
  expect(partitions()).toBeNull();
});

test("a partition lists those that lie inside it", async () => {
  const { machine, inventory } = setUp([blockReader]);
  const disk = machine.disk(machine.pci("0000:00:17.0"), "sda");
  const extents = [
    { start: 64, size: 1000 },
    { start: 200, size: 100 },
    { start: 1064, size: 100 },
  ];
  for (const [index, extent] of extents.entries()) machine.write(machine.partition(disk, index + 1), extent);
  await inventory.scan();
  const inside = inventory
    .devices()
    .map(({ sysName, partitions }) => [sysName, partitions.map((each) => each.partition)]);
  expect(Object.fromEntries(inside)).toEqual({ sda: [1, 2, 3], sda1: [2], sda2: [], sda3: [] });
});

test("a disk and its partitions leave with their medium, and the next one is another device", async () => {
  const { machine, inventory, reports } = setUp();
  const disk = machine.disk(machine.pci("0000:00:17.0"), "sda");
  machine.partition(disk, 1);
  await inventory.scan();
  reports();
  machine.write(disk, { diskseq: 77 });
  inventory.handle(event("change", disk, { DISKSEQ: "77" }));
  expect(reports().sort()).toEqual(["+sda", "+sda1", "-sda", "-sda1"]);
  expect(inventory.devices().map(({ id }) => id.split("-").at(-1))).toEqual(["77", "77"]);
  machine.write(disk, { diskseq: 78, size: 0 });
  inventory.handle(event("change", disk, { DISKSEQ: "78" }));
  expect(reports()).toEqual(["-sda1", "-sda"]);
});

test("keeps nothing of devices that have come and gone", () => {
  const { machine, hub, inventory, reports } = setUp();
  for (let port = 1; port <= 20; port++) {
    const sysPath = machine.plug(hub, port);
    const events = ["add", "bind", "unbind", "remove"].map((action) => event(action, sysPath));
    for (const early of events.slice(0, port % 3)) inventory.handle(early);
    machine.unplug(sysPath);
    for (const late of events.slice(port % 3)) inventory.handle(late);
    expect(reports()).toEqual(port % 3 === 0 ? [] : [`+${basename(sysPath)}`, `-${basename(sysPath)}`]);
  }
  expect([inventory.known.size, inventory.attempts.size]).toEqual([0, 0]);
});
