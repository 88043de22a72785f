import { utimesSync, writeFileSync } from "node:fs";
import { afterAll, beforeEach, describe, expect, test, vi } from "vitest";
import { openBackend } from "../../../../src/vmm/hypervisors/crosvm/backend.ts";
import { evdevDevice } from "../../../fakes/devices.ts";
import { crosvmProgram, ScriptedCrosvm } from "../../../fakes/hypervisors/crosvm.ts";
import { memoryJournals, memoryLog } from "../../../fakes/memory.ts";

const vm = new ScriptedCrosvm();
let backend: ReturnType<typeof openBackend>;
let changed = vi.fn();
let openJournal = memoryJournals();

/** Each call stands for a new daemon. */
function open({ crosvm = crosvmProgram, socket = vm.socket, ...options } = {}) {
  backend?.close();
  const config = { name: "chrome", type: "crosvm", socket };
  backend = openBackend(
    { vm: config, general: { crosvm }, log: memoryLog(), openJournal, changed },
    { arch: "x64", vfioFolder: vm.folder, usbBootWaitMs: 0, cardBootWaitMs: 0, ...options },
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

  test("a device stays ours when the socket is respelt", async () => {
    await vm.start();
    const device = vm.plugUsb();
    const attachment = await backend.attach(device, {});
    open({ socket: vm.socket.replace(/\/(?=[^/]+$)/, "/./") });
    expect(await backend.list([device])).toEqual([attachment]);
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
    await vm.start({ guestDown: true });
    const [earlier, device] = [vm.plugUsb(), vm.plugUsb({ sysName: "1-2" })];
    attachByHand(earlier);
    await expect(backend.attach(device, {})).rejects.toMatchObject(failure("vm_not_ready"));
    expect(await vm.ports()).toEqual({ 1: earlier.node });
    vm.client("usb", "detach", "1");
    await vm.set({ guestDown: false });
    await backend.attach(device, {});
    expect(await vm.ports()).toEqual({ 1: device.node });
  });

  test("the port that the program never lists is kept track of, and a full controller evicts nothing", async () => {
    await vm.start({ otherMessages: true });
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

  test("an attach whose answer cannot be read becomes a dead entry", async () => {
    await vm.start({ garbles: "AttachDevice" });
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
    await vm.set({ builtWithoutUsb: true });
    await refused("unsupported", "--no-usb");
    await vm.restart({}, ["--no-usb"]);
    await refused("unsupported", "--no-usb");
    expect(await held(device)).toEqual([]);

    await vm.start({ otherMessages: true, output: [0, "devices 1 046d"] });
    await refused("vm_refused", "devices 1 046d");
    open({ crosvm: `${vm.folder}/absent` });
    await refused("host_error", "general.crosvm");
  });

  test("a booting guest is tried once for all of its devices, and a new VM not at all", async () => {
    await vm.restart({ guestDown: true });
    const devices = [vm.plugUsb(), vm.plugUsb(), vm.plugUsb()];
    const tryAll = async () => {
      for (const each of devices) await expect(backend.attach(each, {})).rejects.toMatchObject(failure("vm_not_ready"));
    };
    open({ usbBootWaitMs: 60_000 });
    await tryAll();
    expect(await vm.set()).toMatchObject({ attaches: 0 });
    utimesSync(vm.socket, 0, 0);
    open({ usbBootWaitMs: 60_000 });
    await tryAll();
    expect(await vm.set()).toMatchObject({ attaches: 1 });
  });

  test("a controller that has failed is named", async () => {
    await vm.start({ guestDown: true });
    attachByHand(vm.plugUsb());
    await vm.set({ guestDown: false });
    await expect(backend.list([])).rejects.toMatchObject(failure("vm_unresponsive", "restart chrome"));
  });

  describe.each([
    ["on the socket", {}],
    ["through the program", { otherMessages: true }],
  ])("%s", (_name, settings) => {
    test("each device is attached once although every attach makes the replies later", async () => {
      await vm.start({ ...settings, slow: "AttachDevice" });
      const devices = [vm.plugUsb(), vm.plugUsb(), vm.plugUsb()];
      for (const device of devices) await backend.attach(device, {});
      open();
      const entries = await backend.list(devices);
      expect(entries).toMatchObject(devices.map(({ id }) => ({ deviceId: id })));
      await backend.detach(entries[1]);
      vm.unplugUsb(devices[2]);
      expect(await held(...devices)).toEqual([devices[0].id]);
      expect(await vm.set()).toMatchObject({ ports: { 1: devices[0].node }, attaches: 3 });
    });

    test("replies that another program made late are not misread", async () => {
      await vm.start({ ...settings, slow: "ListDevice" });
      for (let n = 0; n < 2; n++) expect(() => vm.client("usb", "list")).toThrow();
      await vm.set({ slow: null });
      const device = vm.plugUsb();
      await backend.attach(device, {});
      expect(await held(device)).toEqual([device.id]);
    });
  });

  test("the program runs only for a crosvm whose messages differ, and then writes nothing to the system's log", async () => {
    for (const settings of [{}, { otherMessages: true }, { garbles: "ListDevice" }]) {
      await vm.start(settings);
      open();
      await backend.detach(await backend.attach(vm.plugUsb(), {}));
      const { programCalls, attaches, ports } = await vm.set();
      expect([attaches, ports, programCalls.length > 0]).toEqual([1, {}, Object.keys(settings).length > 0]);
      expect(programCalls.filter((call) => !call.startsWith("--no-syslog "))).toEqual([]);
    }
  });

  test("the socket shows another program's device on port 16", async () => {
    await vm.start();
    for (let n = 0; n < 7; n++) attachByHand(vm.plugUsb({ speed: 5000, productId: "0002" }));
    const device = vm.plugUsb({ speed: 5000 });
    expect(attachByHand(device)).toBe("ok 16");
    expect(await held(device)).toEqual([device.id]);
  });
});

describe("PCI", () => {
  const pathOf = ({ address }) => `/sys/bus/pci/devices/${address}`;
  const plugOnBus = (bus, fn = 0) => vm.plugCard({ address: `0000:0${bus}:00.${fn}`, iommuGroup: bus });
  const refusesToAttach = (card, ...expected) =>
    expect(backend.attach(card, {})).rejects.toMatchObject(failure(...expected));
  const faulty = (card, words) => ({ deviceId: card.id, fault: expect.stringContaining(words) });

  test("a hot-plugged card stays until the VM stops", async () => {
    await vm.start();
    const card = await plugOnBus(1);
    const entry = await backend.attach(card, {});
    expect(await vm.seenCards()).toEqual([card.address]);
    await expect(backend.detach(entry)).rejects.toMatchObject(failure("unsupported", "stop chrome"));
    open();
    expect(await backend.list([card])).toEqual([entry]);
  });

  test("a card that the guest would not see, or that would push another out, is not added", async () => {
    await vm.start();
    const [first, sibling, elsewhere] = [await plugOnBus(1), await plugOnBus(1, 1), await plugOnBus(3)];
    await refusesToAttach(elsewhere, "unsupported", "only at 01:00.0");
    await backend.attach(first, {});
    await refusesToAttach(sibling, "unsupported", "only one card");
    expect(await held(first, sibling, elsewhere)).toEqual([first.id]);
    expect(await vm.seenCards()).toEqual([first.address]);
  });

  test.each([
    [["--vfio", "/sys/bus/pci/devices/0000:01:00.1"], "only at 02:00.0"],
    [["--vfio", "/sys/bus/pci/devices/0000:03:00.0,guest-address=01:00.0"], "only at 02:00.0"],
    [["--pci-hotplug-slots=2"], "--pci-hotplug-slots"],
  ])("with %j, the slot is not on bus 01", async (args, words) => {
    const cards = [await plugOnBus(1), await plugOnBus(1, 1), await plugOnBus(3)];
    await vm.restart({}, args);
    await backend.list(cards);
    await refusesToAttach(cards[0], "unsupported", words);
  });

  test("a card that crosvm refused and kept is shown as lost, and never added again", async () => {
    await vm.start({ guestDown: true });
    const card = await plugOnBus(1);
    await refusesToAttach(card, "unsupported", "before the guest was ready");
    await vm.set({ guestDown: false });
    open();
    await refusesToAttach(card, "unsupported", "restart chrome");
    expect(await backend.list([card])).toMatchObject([faulty(card, "cannot see")]);
  });

  test("a card is added later if the VM is new, or if crosvm could not open it", async () => {
    await vm.start({ cannotOpenCards: true });
    const card = await plugOnBus(1);
    open({ cardBootWaitMs: 600_000 });
    await refusesToAttach(card, "vm_not_ready");
    open({ arch: "arm64" });
    await refusesToAttach(card, "unsupported", "x86_64");
    open();
    await refusesToAttach(card, "vm_refused", "LimitMEMLOCK");
    expect(await held(card)).toEqual([]);
    await vm.set({ cannotOpenCards: false });
    await backend.attach(card, {});
    expect(await vm.seenCards()).toEqual([card.address]);
  });

  test("an add that got no answer is not repeated", async () => {
    await vm.start();
    const card = await plugOnBus(1);
    open({ cardTimeoutMs: 30 });
    vm.freeze();
    await refusesToAttach(card, "vm_unresponsive");
    await refusesToAttach(card, "unsupported", "did not answer");
    vm.thaw();
    await expect.poll(vm.seenCards).toEqual([card.address]);
  });

  test("a card that another program added is found through the kernel, and its sibling is not", async () => {
    await vm.start();
    const [card, sibling] = [await plugOnBus(1), await plugOnBus(1, 1)];
    vm.client("vfio", "add", pathOf(card));
    expect(await backend.list([card, sibling])).toMatchObject([{ deviceId: card.id, ours: false }]);
    await backend.attach(card, {});
    await refusesToAttach(sibling, "unsupported", "only one card");
    expect(await vm.seenCards()).toEqual([card.address]);
  });

  test("a card is still held by the notes that version 2 stored", async () => {
    await vm.start();
    const [usb, card] = [vm.plugUsb(), await plugOnBus(1)];
    await backend.attach(usb, {});
    const journal = openJournal("crosvm");
    const { run, notes } = journal.get(vm.socket);
    const cards = { [card.id]: { address: card.address, groupNode: `${vm.folder}/1`, state: "added" } };
    journal.set(vm.socket, { run, notes: { ...notes, cards } });
    open();
    expect(await backend.list([usb, card])).toMatchObject([{ deviceId: usb.id }, { deviceId: card.id, ours: true }]);
  });

  test("devices on the command line are adopted, and their successors are not", async () => {
    const [card, sibling, other] = [await plugOnBus(1), await plugOnBus(1, 1), await plugOnBus(2)];
    const keyboard = evdevDevice();
    await vm.restart({}, [
      ...["--vfio", `${pathOf(card)},iommu=viommu`, `--vfio=${pathOf(other)}`],
      ...["--input", "evdev[path=/dev/input/event1]"],
    ]);
    const entries = await backend.list([card, sibling, other, keyboard]);
    expect(entries).toMatchObject([card, other, keyboard].map(({ id, kind }) => ({ deviceId: id, kind, ours: false })));
    await expect(backend.detach(entries[0])).rejects.toMatchObject(failure("unsupported", "stop chrome"));
    await expect(backend.detach(entries[2])).rejects.toMatchObject(failure("unsupported", "stop chrome"));

    const successor = evdevDevice();
    expect(await held(card, successor)).toEqual([card.id]);
    await refusesToAttach(successor, "unsupported", "vmm args");
  });

  describe("on Ghaf's fork", () => {
    const removable = (card) => ["--vfio", `${pathOf(card)},iommu=viommu,removable=true`];

    test.each([{}, { otherMessages: true }])("a removable card leaves and comes back, with %j", async (settings) => {
      const [card, fixed, absent] = [await plugOnBus(3), await plugOnBus(4), await plugOnBus(1)];
      await vm.restart({ fork: true, ...settings }, [...removable(card), "--vfio", pathOf(fixed)]);
      const entries = await backend.list([card, fixed, absent]);
      expect(entries).toMatchObject([
        { deviceId: card.id, ours: true },
        { deviceId: fixed.id, ours: false },
      ]);
      await expect(backend.detach(entries[1])).rejects.toMatchObject(failure("unsupported", "stop chrome"));
      await refusesToAttach(absent, "unsupported", "started with");
      await backend.detach(entries[0]);
      expect(await vm.seenCards()).toEqual([fixed.address]);
      open();
      expect(await held(card, fixed)).toEqual([fixed.id]);
      await backend.attach(card, {});
      expect(await vm.seenCards()).toEqual([card.address, fixed.address]);
    });

    test("a card counts as moved only when the guest has done its part", async () => {
      const card = await plugOnBus(3);
      await vm.restart({ fork: true, guestStuck: true }, removable(card));
      const [entry] = await backend.list([card]);
      await expect(backend.detach(entry)).rejects.toMatchObject(failure("vm_refused", "has not let go"));
      await vm.set({ guestStuck: false });
      await backend.detach(entry);

      await vm.set({ guestDown: true });
      open({ lateRefusalMs: 0 });
      await refusesToAttach(card, "vm_not_ready");
      await vm.set({ guestDown: false, guestStuck: true });
      await refusesToAttach(card, "unsupported");
      expect(await backend.list([card])).toMatchObject([faulty(card, "has not taken")]);
      await vm.set({ guestStuck: false });
      await backend.detach(entry);
      await backend.attach(card, {});
      expect(await vm.seenCards()).toEqual([card.address]);
    });

    test("an add that is refused at once is not repeated", async () => {
      const card = await plugOnBus(3);
      await vm.restart({ fork: true, cannotOpenCards: true }, removable(card));
      await backend.detach((await backend.list([card]))[0]);
      await refusesToAttach(card, "unsupported", "restart chrome");
      await vm.set({ cannotOpenCards: false });
      await refusesToAttach(card, "unsupported", "restart chrome");
      expect(await held(card)).toEqual([]);
    });

    test("the cards of an IOMMU group leave together, and one alone is not seen", async () => {
      const cards = [await plugOnBus(3), await plugOnBus(3, 1)];
      await vm.restart({ fork: true }, cards.flatMap(removable));
      for (const entry of await backend.list(cards)) await backend.detach(entry);
      await backend.attach(cards[0], {});
      changed.mockClear();
      await expect.poll(() => changed).toHaveBeenCalled();
      expect(await backend.list(cards)).toMatchObject([faulty(cards[0], "only together with 0000:03:00.1")]);
      await backend.attach(cards[1], {});
      expect((await backend.list(cards)).map(({ fault }) => fault)).toEqual([undefined, undefined]);
      expect(await vm.seenCards()).toHaveLength(2);
    });
  });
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

test.each([
  [["--vsock", "cid=7,device=/dev/vhost-vsock"], 7],
  [["--vsock", "8"], 8],
  [["--cid=9"], 9],
  [[], undefined],
])("with the options %j its CID is %s", async (options, cid) => {
  await vm.restart({}, options);
  expect(await backend.vsock()).toEqual({ cid });
});

test("a CID that may be in a file is not guessed at", async () => {
  await vm.restart({}, ["--cfg", "vm.json"]);
  await expect(backend.vsock()).rejects.toMatchObject(failure("unsupported", "give --vsock"));
});
