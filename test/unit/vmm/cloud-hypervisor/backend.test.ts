import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { openBackend } from "../../../../src/vmm/hypervisors/cloud-hypervisor/backend.ts";
import { linkPattern, scratchFolder, withFiles } from "../../../fakes/device-files.ts";
import { blockDevice, evdevDevice, pciDevice } from "../../../fakes/devices.ts";
import { ScriptedCloudHypervisor } from "../../../fakes/hypervisors/cloud-hypervisor.ts";
import { memoryJournals, memoryLog } from "../../../fakes/memory.ts";

const card = pciDevice();
const cardPath = "/sys/bus/pci/devices/0000:01:00.0";
let vm: ScriptedCloudHypervisor;
let backend: ReturnType<typeof openBackend>;
let changed = vi.fn();
let openJournal = memoryJournals();

/** Each call stands for a new daemon. */
function open(options = {}) {
  backend?.close();
  const config = { name: "net", type: "cloud-hypervisor", socket: vm.socket };
  backend = openBackend({ vm: config, general: {}, log: memoryLog(), openJournal, changed }, options);
}

const failure = (code, words = "") => ({ code, message: expect.stringContaining(words) });

beforeEach(() => {
  vm = new ScriptedCloudHypervisor();
  changed = vi.fn();
  openJournal = memoryJournals();
  open();
});

afterEach(async () => {
  backend.close();
  await vm.close();
});

describe.each(["40.0.0", "50.0.0", "53.0.0", "54.0.0"])("release %s", (version) => {
  test("attach and detach can each be repeated", async () => {
    await vm.start({ version });
    const attachment = await backend.attach(card, {});
    expect(await backend.attach(card, {})).toEqual(attachment);
    expect(vm.config.devices).toEqual([{ id: attachment.handle, path: cardPath }]);
    expect(await backend.list([card])).toEqual([attachment]);
    await backend.detach(attachment);
    expect([...vm.plugged]).toEqual([]);
    await backend.detach(attachment);
  });

  test("a card from the command line is held until the guest ejects it, also for a later daemon", async () => {
    await vm.start({ version, devices: [{ id: "_vfio2", path: `${cardPath}/` }] });
    vm.ejects = false;
    open({ removalTimeoutMs: 0 });
    const attachments = await backend.list([card]);
    expect(attachments).toEqual([{ handle: "_vfio2", kind: "pci", deviceId: card.id, ours: false }]);
    await expect(backend.detach(attachments[0])).rejects.toMatchObject(failure("vm_refused", "has not let go"));
    open({ removalTimeoutMs: 600_000 });
    expect(await backend.list([card])).toEqual([{ ...attachments[0], caveat: expect.stringContaining("eject") }]);
    await expect(backend.detach(attachments[0])).rejects.toMatchObject(failure("vm_refused", "has not let go"));
    vm.eject();
    expect(await backend.list([card])).toEqual([]);
  });

  test("a process without a VM counts as down, and is asked again", async () => {
    await vm.start({ version, state: null });
    await expect.poll(() => changed).toHaveBeenCalled();
    await expect(backend.attach(card, {})).rejects.toMatchObject(failure("vm_down"));
    changed.mockClear();
    expect(await backend.list([card])).toBeNull();
    await expect.poll(() => changed).toHaveBeenCalled();
  });
});

test("a guest that ejects a card long after it was asked to is noticed", async () => {
  await vm.start();
  vm.ejects = false;
  open({ removalTimeoutMs: 0, recheckMs: 5 });
  await expect(backend.detach(await backend.attach(card, {}))).rejects.toMatchObject(failure("vm_refused"));
  expect(await backend.list([card])).toHaveLength(1);
  changed.mockClear();
  vm.eject();
  await expect.poll(() => changed).toHaveBeenCalled();
  expect(await backend.list([card])).toEqual([]);
});

const pluggedDisk = (facts = {}) => withFiles(blockDevice(facts), scratchFolder());

test("a disk is always raw, direct and named by a link, and read-only by rule or by medium", async () => {
  await vm.start({ version: "50.1.0" });
  const disks = [{}, { disk: "sdc", partition: 1 }, { disk: "sdd", readOnly: true }].map(pluggedDisk);
  for (const disk of disks) await backend.attach(disk, { readOnly: disk.partition === 1 });
  expect(vm.config.disks).toMatchObject(
    [false, true, true].map((readonly, index) => {
      return { path: expect.stringMatching(linkPattern(disks[index])), readonly, direct: true, image_type: "Raw" };
    }),
  );
  expect((await backend.list(disks)).map(({ writable }) => writable)).toEqual([true, undefined, undefined]);
});

test("a disk of ours is known by its id, and is dead when another disk has its node", async () => {
  const [disk, successor] = [blockDevice(), blockDevice()];
  await vm.start({ disks: [{ id: `vhp-${disk.id}`, path: disk.node }] });
  expect(await backend.list([disk])).toMatchObject([{ deviceId: disk.id, ours: true }]);
  expect(await backend.list([successor])).toMatchObject([{ deviceId: null, ours: true }]);
});

test.each([
  ["/dev/null", "root/dev/null"],
  ["package.json", "cwd/package.json"],
])("its vsock is the socket %s as its process sees it, and never a CID", async (socket, seen) => {
  await vm.start();
  expect(await backend.vsock()).toEqual({ socket: null });
  vm.config.vsock = { cid: 3, socket };
  expect(await backend.vsock()).toEqual({ socket: `/proc/${process.pid}/${seen}` });
});

test.each(["50.0.0", "v28.1", "unknown"])("release %s, which would guess the format, gets no disk", async (version) => {
  await vm.start({ version });
  await expect(backend.attach(blockDevice(), {})).rejects.toMatchObject(failure("unsupported", "v50.1"));
  expect(vm.config.disks).toEqual([]);
});

test("an unplugged disk is a dead entry, and other people's disks are left out", async () => {
  await vm.start({ disks: [{ id: "_disk0", path: "/var/lib/root.img" }] });
  const { handle } = await backend.attach(pluggedDisk(), {});
  const attachments = await backend.list([]);
  expect(attachments).toEqual([{ handle, kind: "block", deviceId: null, ours: true }]);
  await backend.detach(attachments[0]);
  expect([...vm.plugged]).toEqual(["_disk0"]);
});

test("a VM that has not booted takes and gives up cards in its config", async () => {
  await vm.start({ state: "Created" });
  const attachment = await backend.attach(card, {});
  expect(await backend.list([card])).toEqual([attachment]);
  await backend.detach(attachment);
  expect(vm.config.devices).toEqual([]);
});

test("a device of a VM that was shut down is pending until the next boot", async () => {
  await vm.start();
  open({ recheckMs: 5 });
  const attachment = await backend.attach(card, {});
  vm.shutDown();
  const caveat = expect.stringContaining("has not booted");
  expect(await backend.list([card])).toEqual([{ ...attachment, pending: true, caveat }]);
  changed.mockClear();
  vm.boot();
  await expect.poll(() => changed).toHaveBeenCalled();
  expect(await backend.list([card])).toEqual([attachment]);
});

test("a shutdown that keeps the process is noticed unasked", async () => {
  await vm.start();
  open({ silentChangeMs: 5 });
  await backend.attach(card, {});
  await backend.list([card]);
  changed.mockClear();
  vm.shutDown();
  await expect.poll(() => changed).toHaveBeenCalled();
});

test("the last slot is used, and a full VM is not asked to open another disk", async () => {
  await vm.start({ disks: Array.from({ length: 29 }, (_, n) => ({ id: `_disk${n}`, path: `/var/lib/${n}.img` })) });
  const attachment = await backend.attach(card, {});
  expect(await backend.attach(card, {})).toEqual(attachment);
  await expect(backend.attach(pluggedDisk(), {})).rejects.toMatchObject(failure("no_free_port", "no free PCI slot"));
  expect([...vm.stranded]).toEqual([]);
});

test("a disk that was once refused for want of a slot is not in the VM", async () => {
  const disk = blockDevice();
  await vm.start();
  vm.stranded.add(`vhp-${disk.id}`);
  expect(await backend.list([disk])).toEqual([]);
});

test("a path that Landlock forbids is refused with the option that allows it", async () => {
  await vm.start({ landlock: true });
  await expect(backend.attach(card, {})).rejects.toMatchObject(failure("vm_refused", "--landlock-rules"));
});

test("a refusal carries the hypervisor's words", async () => {
  await vm.start({ devices: [{ id: "_vfio0", path: cardPath }] });
  await expect(backend.attach(card, {})).rejects.toMatchObject(failure("vm_refused", "Duplicated device path"));
  await expect(backend.attach(evdevDevice(), {})).rejects.toMatchObject(failure("unsupported"));
});

test.each([
  ["text", [200, "hello"], "as cloud-hypervisor does"],
  ["an object without a state", [200, {}], "lacks"],
  ["an internal error", [500, ["Error from API", "channel closed"]], "channel closed"],
  ["an oversized reply", [200, "x".repeat(5 << 20)], "4 MiB"],
])("%s is never taken for an empty or a stopped VM", async (_name, answer, words) => {
  await vm.start();
  vm.answer = answer;
  await expect(backend.list([card])).rejects.toMatchObject(failure("vm_refused", words));
});

test("a stalled VM is unresponsive, and a stopped one has given everything up", async () => {
  await vm.start();
  const attachment = await backend.attach(card, {});
  vm.freeze();
  open({ requestTimeoutMs: 20 });
  await expect(backend.list([card])).rejects.toMatchObject(failure("vm_unresponsive"));
  open();
  await vm.stop();
  await expect.poll(() => changed).toHaveBeenCalled();
  expect(await backend.list([card])).toBeNull();
  await backend.detach(attachment);
});
