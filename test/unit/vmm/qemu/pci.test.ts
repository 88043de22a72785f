import { mkdirSync, writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { blockDevice, evdevDevice, pciDevice } from "../../../fakes/devices.ts";
import { refuse } from "../../../fakes/hypervisors/qemu-machine.ts";
import { failure, scriptedQemuBackend } from "../../../support/qemu-backend.ts";

const SLOT_BUSY = "Hot-unplug failed: guest is busy (power indicator blinking)";
const impatient = { releaseMs: 20, repeatMs: 1, recheckMs: 20 };

describe("cards and input devices", () => {
  test("each takes a free root port, until the option to add is named", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    const [card, input] = [plug(pciDevice()), plug(evdevDevice())];
    const attachments = [await backend.attach(card, {}), await backend.attach(input, {})];
    expect(qemu.sent("device_add")).toEqual([
      { driver: "vfio-pci", id: `vhp-${card.id}`, host: card.address, bus: "rp0" },
      { driver: "virtio-input-host-pci", id: `vhp-${input.id}`, evdev: input.node, bus: "rp1" },
    ]);
    await expect(backend.attach(plug(pciDevice()), {})).rejects.toMatchObject(
      failure("no_free_port", "-device pcie-root-port"),
    );
    expect(await backend.list([card, input])).toEqual(attachments);
    for (const attachment of [...attachments, ...attachments]) await backend.detach(attachment);
    expect(qemu.machine.holds()).toEqual([]);
  });

  test("a root bus that takes no hot-plug gives way to a root port, with a caveat", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    expect((await backend.attach(plug(pciDevice()), { qemuUseRootBus: true })).caveat).toMatch(/on rp0/);
    expect(qemu.sent("device_add").map(({ bus }) => bus)).toEqual([undefined, "rp0"]);
  });

  test.each([
    ["vfio 0000:01:00.0: failed to open /dev/vfio/1: Permission denied", "vm_refused", "QEMU's user"],
    ["vfio 0000:01:00.0: group 1 is not viable", "vm_refused", "IOMMU group"],
    ["VFIO_MAP_DMA failed: Cannot allocate memory", "vm_refused", "LimitMEMLOCK"],
    ["Hot-plug failed: guest is busy (power indicator blinking)", "vm_not_ready", "busy"],
  ])("the refusal %j is explained", async (refusal, code, message) => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    qemu.overrides.device_add = () => refuse(refusal);
    await expect(backend.attach(plug(pciDevice()), {})).rejects.toMatchObject(failure(code, message));
  });

  test("a card stays listed until the guest lets go, which is then reported", async () => {
    const { backend, qemu, plug, changed } = await scriptedQemuBackend({}, impatient);
    const card = plug(pciDevice());
    const attachment = await backend.attach(card, {});
    qemu.machine.guestCooperates = false;
    await expect(backend.detach(attachment)).rejects.toMatchObject(failure("vm_refused", "has not let go"));
    await expect(backend.detach(attachment)).rejects.toMatchObject(failure("vm_refused", "has not let go"));
    expect(await backend.list([card])).toEqual([attachment]);
    expect(changed).not.toHaveBeenCalled();
    qemu.machine.remove(attachment.handle);
    await expect.poll(() => changed.mock.calls.length).toBe(1);
    await expect.poll(() => qemu.clients.length).toBe(0);
  });

  test("a guest that ejects one of its cards by itself is noticed unasked", async () => {
    const { backend, qemu, plug, changed } = await scriptedQemuBackend({}, { silentChangeMs: 5 });
    const { handle } = await backend.attach(plug(pciDevice()), {});
    await backend.attach(plug(pciDevice({ address: "0000:01:00.1" })), {});
    qemu.machine.remove(handle);
    await expect.poll(() => changed.mock.calls.length).toBe(1);
  });

  test("a guest that is still turning the slot on is asked again", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend({}, { releaseMs: 2000 });
    const attachment = await backend.attach(plug(pciDevice()), {});
    qemu.overrides.device_del = (_args, usual) => (qemu.sent("device_del").length < 3 ? refuse(SLOT_BUSY) : usual());
    await backend.detach(attachment);
    expect([qemu.machine.holds(), qemu.sent("device_del").length]).toEqual([[], 3]);
  });

  test("a card stays listed while its slot stays busy", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend({}, impatient);
    const card = plug(pciDevice());
    const attachment = await backend.attach(card, {});
    qemu.overrides.device_del = () => refuse(SLOT_BUSY);
    await expect(backend.detach(attachment)).rejects.toMatchObject(failure("vm_refused", "has not let go"));
    expect(await backend.list([card])).toEqual([attachment]);
  });

  test("those that the VM was started with are recognised by what they hold", async () => {
    const cards = ["0000:01:00.0", "0000:02:00.0", "0000:03:00.0"].map((address) => pciDevice({ address }));
    const input = evdevDevice({ node: "/dev/null" });
    const { backend } = await scriptedQemuBackend({
      devices: [
        { driver: "vfio-pci", id: "vhp-pci-0", host: cards[0].address },
        { driver: "vfio-pci", id: "pci-0000-02-00.0", host: cards[1].address },
        { driver: "vfio-pci", id: "gpu", host: "ffff:ff:ff.f", sysfsdev: `/sys/bus/pci/devices/${cards[2].address}` },
        { driver: "vfio-pci", id: "vhp-pci-1", host: "00ff:ff:00.0" },
        { driver: "vfio-pci", id: "unknown", host: "00ff:fe:00.0" },
        { driver: "virtio-input-host-pci", id: "vhp-evdev-0", evdev: input.node },
        { driver: "virtio-input-host-pci", id: "evdev-event9999", evdev: "/dev/input/event9999" },
      ],
    });
    const attachments = await backend.list([...cards, input]);
    expect(attachments.map(({ handle, deviceId, ours }) => [handle, deviceId, ours])).toEqual([
      ["vhp-pci-0", cards[0].id, true],
      ["pci-0000-02-00.0", cards[1].id, true],
      ["gpu", cards[2].id, false],
      ["vhp-pci-1", null, true],
      ["vhp-evdev-0", input.id, true],
      ["evdev-event9999", null, true],
    ]);
    await expect(backend.detach(attachments[0])).rejects.toMatchObject(failure("unsupported", "pcie-root-port"));
  });
});

describe("disks", () => {
  test.each([
    [{}, {}, true],
    [{}, { readOnly: true }, false],
    [{ readOnly: true }, { readOnly: false }, false],
  ])("a disk %j with options %j goes raw, by a descriptor that is writable: %j", async (facts, options, writable) => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    const disk = plug(blockDevice(facts));
    const attachment = await backend.attach(disk, options);
    expect([...qemu.machine.blockNodes.values()]).toMatchObject([{ driver: "raw", "read-only": !writable, writable }]);
    expect(qemu.machine.holds()).toEqual([disk.node]);
    await backend.detach(attachment);
    expect([qemu.machine.blockNodes.size, qemu.machine.fdsets.size]).toEqual([0, 0]);
  });

  test("the guest sees the disk's own sector size", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    const disk = plug(blockDevice());
    mkdirSync(`${disk.sysPath}/queue`);
    writeFileSync(`${disk.sysPath}/queue/logical_block_size`, "4096\n");
    await backend.attach(disk, {});
    expect(qemu.sent("device_add")).toMatchObject([{ logical_block_size: 4096 }]);
  });

  test("one is closed again when its device is refused", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    qemu.overrides.device_add = () => refuse("no");
    await expect(backend.attach(plug(blockDevice()), {})).rejects.toMatchObject(failure("vm_refused"));
    expect(qemu.machine.blockNodes.size).toBe(0);
  });

  test("a refusal names its node, and not the descriptor set", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    const disk = plug(blockDevice());
    qemu.overrides["blockdev-add"] = ({ file }) => refuse(`Could not open '${file.filename}'`);
    await expect(backend.attach(disk, {})).rejects.toThrow(`Could not open '${disk.node}'`);
  });

  test("one is closed when its device went unseen, and the user's are left alone", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    qemu.machine.blockNodes.set("spare", {});
    await backend.list([]);
    const [kept, removed] = [plug(blockDevice()), plug(blockDevice())];
    await backend.attach(kept, {});
    qemu.machine.remove((await backend.attach(removed, {})).handle);
    expect(await backend.list([kept, removed])).toMatchObject([{ deviceId: kept.id }]);
    expect([...qemu.machine.blockNodes.values()].map(({ source }) => source)).toEqual([undefined, kept.node]);
  });

  test("one that somebody else gave to the VM is listed as theirs", async () => {
    const disk = blockDevice({ node: "/dev/null" });
    const { backend } = await scriptedQemuBackend({
      devices: [{ driver: "virtio-blk-pci", id: "data", source: disk.node }],
    });
    expect(await backend.list([disk])).toEqual([{ handle: "data", kind: "block", deviceId: disk.id, ours: false }]);
  });
});
