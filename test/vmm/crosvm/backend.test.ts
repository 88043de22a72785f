import { writeFileSync } from "node:fs";
import { afterAll, beforeEach, describe, expect, test, vi } from "vitest";
import { openBackend } from "../../../src/vmm/crosvm/backend.ts";
import { crosvmProgram, ScriptedCrosvm } from "../../peers/crosvm.ts";
import { evdevDevice } from "../../support/devices.ts";
import { memoryJournals, memoryLog } from "../../support/memory.ts";

const vm = new ScriptedCrosvm();
let backend: ReturnType<typeof openBackend>;
let changed = vi.fn();
let openJournal = memoryJournals();

/** Each call stands for a new daemon. */
function open({ crosvm = crosvmProgram, ...options } = {}) {
  backend?.close();
  const config = { name: "chrome", type: "crosvm", socket: vm.socket };
  backend = openBackend(
    { vm: config, general: { crosvm }, log: memoryLog(), openJournal, changed },
    { arch: "x64", vfioFolder: vm.folder, removalTimeoutMs: 0, ...options },
  );
}

const held = async (...present) => (await backend.list(present)).map(({ deviceId }) => deviceId);
const failure = (code, words = "") => ({ code, message: expect.stringContaining(words) });
const attachByHand = (device) => vm.client("usb", "attach", "0:0:0:0", device.node);

beforeEach(() => {
  changed = vi.fn();
  openJournal = memoryJournals();
  open();
});

afterAll(async () => {
  backend.close();
  await vm.close();
});

describe("USB", () => {
  test("twins are detached separately, also by a later daemon", async () => {
    await vm.start();
    const twins = [vm.plugUsb(), vm.plugUsb({ sysName: "1-2" })];
    for (const twin of twins) await backend.attach(twin, {});
    open();
    const attachments = await backend.list(twins);
    expect(attachments).toMatchObject(twins.map(({ id }) => ({ deviceId: id, ours: true })));
    await backend.detach(attachments[1]);
    expect(await vm.ports()).toEqual({ 1: twins[0].node });
  });

  test("a late detach leaves alone the twin that has the port by now", async () => {
    await vm.start();
    const first = vm.plugUsb();
    const attachment = await backend.attach(first, {});
    vm.unplugUsb(first);
    const second = vm.plugUsb();
    await backend.attach(second, {});
    await backend.detach(attachment);
    expect(await vm.ports()).toEqual({ 1: second.node });
  });

  test("notes on one run of the VM say nothing about the next", async () => {
    await vm.start();
    const [ours, theirs] = [vm.plugUsb(), vm.plugUsb({ sysName: "1-2" })];
    const attachment = await backend.attach(ours, {});
    await vm.kill();
    await vm.start();
    attachByHand(theirs);
    await backend.detach(attachment);
    expect(await backend.list([ours, theirs])).toMatchObject([{ deviceId: theirs.id, ours: false }]);
  });

  test("a port that an old release keeps after an unplug is a dead entry", async () => {
    await vm.start({ keepsUnplugged: true });
    const first = vm.plugUsb();
    await backend.attach(first, {});
    vm.unplugUsb(first);
    const attachments = await backend.list([vm.plugUsb()]);
    expect(attachments).toMatchObject([{ deviceId: null, ours: true }]);
    await backend.detach(attachments[0]);
    expect(await vm.ports()).toEqual({});
  });

  test("an attach before the guest is up leaves nothing behind and evicts nothing", async () => {
    await vm.start();
    const [earlier, device] = [vm.plugUsb(), vm.plugUsb({ sysName: "1-2" })];
    attachByHand(earlier);
    await vm.set({ guestDown: true });
    await expect(backend.attach(device, {})).rejects.toMatchObject(failure("vm_not_ready"));
    expect(await vm.ports()).toEqual({ 1: earlier.node });
    await vm.set({ guestDown: false });
    await backend.attach(device, {});
    expect(await vm.ports()).toEqual({ 1: earlier.node, 2: device.node });
  });

  test("the port that is never listed is kept track of, and a full controller evicts nothing", async () => {
    await vm.start();
    const plug = (productId = "0001") => vm.plugUsb({ speed: 5000, productId });
    for (let n = 0; n < 7; n++) attachByHand(plug("0002"));
    const [last, extra] = [plug(), plug()];
    await backend.attach(last, {});
    await expect(backend.attach(extra, {})).rejects.toMatchObject(failure("no_free_port", "USB 3"));
    expect(Object.keys(await vm.ports())).toHaveLength(8);
    open();
    const attachments = await backend.list([last, extra]);
    expect(attachments).toMatchObject([{ deviceId: last.id }]);
    await backend.detach(attachments[0]);
    expect(await vm.ports()).not.toHaveProperty("16");

    const attachment = await backend.attach(last, {});
    vm.unplugUsb(last);
    expect(attachByHand(extra)).toBe("ok 16");
    await backend.detach(attachment);
    expect(await vm.ports()).toHaveProperty("16", extra.node);
  });

  test("an attach whose answer never came becomes a dead entry", async () => {
    await vm.start({ losesAnswerTo: "attach" });
    const device = vm.plugUsb();
    await expect(backend.attach(device, {})).rejects.toMatchObject(failure("vm_unresponsive"));
    expect(await vm.ports()).toEqual({ 1: device.node });
    open();
    expect(await backend.list([device])).toMatchObject([{ deviceId: null, ours: true }]);
  });

  test("another program's device is told from its twin by the node that crosvm has open", async () => {
    await vm.start();
    const twins = [vm.plugUsb(), vm.plugUsb({ sysName: "1-2" })];
    // As with a node from a mount namespace that is gone, /proc shows only the end of this path.
    twins[1].node = `/proc/self/root${twins[1].node}`;
    attachByHand(twins[1]);
    const attachments = await backend.list(twins);
    expect(attachments).toMatchObject([{ deviceId: twins[1].id, ours: false }]);
    await backend.detach(attachments[0]);
    expect(await vm.ports()).toEqual({});
  });

  test("another program's two twins are both reported, and neither is detached on a guess", async () => {
    await vm.start();
    const twins = [vm.plugUsb(), vm.plugUsb({ sysName: "1-2" })];
    twins.forEach(attachByHand);
    const attachments = await backend.list(twins);
    expect(attachments).toMatchObject(twins.map(({ id }) => ({ deviceId: id })));
    await expect(backend.detach(attachments[0])).rejects.toMatchObject(failure("unsupported", "identical"));
    expect(Object.keys(await vm.ports())).toHaveLength(2);
  });

  test("refusals and failures are never taken for success", async () => {
    await vm.start();
    const device = vm.plugUsb();
    const refused = (...expected) => expect(backend.attach(device, {})).rejects.toMatchObject(failure(...expected));
    writeFileSync(device.node, "unusable");
    await refused("vm_refused", "no_such_device");
    vm.unplugUsb(device);
    await refused("vm_refused", "failed to open device");
    await vm.set({ noUsb: true });
    await refused("unsupported", "--no-usb");
    expect(await held(device)).toEqual([]);
    await vm.set({ answer: [1, "error unexpected response: error: Input/output error (os error 5)"] });
    await refused("vm_unresponsive");
    await vm.set({ answer: [0, "devices 1 046d"] });
    await refused("vm_refused", "devices 1 046d");
    open({ crosvm: `${vm.folder}/absent` });
    await refused("host_error", "general.crosvm");
  });
});

describe("PCI", () => {
  test("a removal counts only once crosvm has closed the card", async () => {
    await vm.start();
    const card = await vm.plugCard();
    const attachment = await backend.attach(card, {});
    expect(await vm.cards()).toEqual(["/sys/bus/pci/devices/0000:01:00.0"]);
    await expect(backend.detach(attachment)).rejects.toMatchObject(failure("vm_refused", "stop chrome"));
    open();
    expect(await held(card)).toEqual([card.id]);
    await vm.set({ letsGo: true });
    await backend.detach(attachment);
    expect(await held(card)).toEqual([]);
  });

  test("a refused card counts as held only if crosvm kept it", async () => {
    await vm.start({ noSlot: true });
    const card = await vm.plugCard();
    await expect(backend.attach(card, {})).rejects.toMatchObject(failure("vm_not_ready", "--pci-hotplug-slots"));
    expect(await held(card)).toEqual([]);
    await vm.set({ noSlot: false, guestDown: true });
    await expect(backend.attach(card, {})).rejects.toMatchObject(failure("vm_not_ready"));
    expect(await backend.list([card])).toMatchObject([
      { deviceId: card.id, caveat: expect.stringContaining("rescan") },
    ]);

    open({ arch: "arm64" });
    const other = await vm.plugCard({ address: "0000:02:00.0", iommuGroup: 2 });
    await expect(backend.attach(other, {})).rejects.toMatchObject(failure("unsupported", "x86_64"));
  });
});

test("devices on the command line are adopted, and their successors are not", async () => {
  await vm.kill();
  const [card, keyboard] = [await vm.plugCard(), evdevDevice()];
  const other = await vm.plugCard({ address: "0000:01:00.1" });
  await vm.start({}, [
    "--vfio",
    "/sys/bus/pci/devices/0000:01:00.0,iommu=viommu",
    "--input",
    "evdev[path=/dev/input/event1]",
  ]);
  const attachments = await backend.list([card, other, keyboard]);
  expect(attachments).toMatchObject([card, keyboard].map(({ id, kind }) => ({ deviceId: id, kind, ours: false })));
  await expect(backend.detach(attachments[0])).rejects.toMatchObject(failure("unsupported", "stop chrome"));

  const successor = evdevDevice();
  expect(await held(card, successor)).toEqual([card.id]);
  await expect(backend.attach(successor, {})).rejects.toMatchObject(failure("unsupported", "vmm args"));
});

test("the VM's start, stall and death are noticed", async () => {
  const device = vm.plugUsb();
  await vm.kill();
  expect(await backend.list([])).toBeNull();
  await vm.start();
  await expect.poll(() => changed).toHaveBeenCalled();
  const attachment = await backend.attach(device, {});

  changed.mockClear();
  await vm.kill();
  await expect.poll(() => changed).toHaveBeenCalled();
  expect(await backend.list([device])).toBeNull();
  await expect(backend.attach(device, {})).rejects.toMatchObject(failure("vm_down"));
  await backend.detach(attachment);

  await vm.start();
  vm.freeze();
  open({ commandTimeoutMs: 30 });
  await expect(backend.list([])).rejects.toMatchObject(failure("vm_unresponsive"));
  open();
  const interrupted = backend.list([]);
  await vm.kill();
  expect(await interrupted).toBeNull();
});
