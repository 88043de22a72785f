// The real broker and back end, on a scripted node.
import { describe, expect, onTestFinished, test } from "vitest";
import { removeFiles, withFiles } from "../../../fakes/device-files.ts";
import { usbDevice } from "../../../fakes/devices.ts";
import { FakeProxmox, SLOT } from "../../../fakes/hypervisors/proxmox.ts";
import { refuse } from "../../../fakes/hypervisors/qemu-machine.ts";
import { createWorld } from "../../../fakes/world.ts";

const CONFIG = {
  vms: [{ name: "haos", type: "proxmox", vmid: 100 }],
  usbPassthrough: [{ targetVm: "haos", follow: 30, allow: [{ vendorId: "046d" }] }],
};
const LENDABLE = { vendorId: "1cf1", productId: "0030" };

async function setUp(keys = { usb0: SLOT }, start = {}) {
  const pve = new FakeProxmox();
  pve.set(100, { ostype: "l26", ...keys });
  const qemu = await pve.start(100, start);
  const world = await createWorld(CONFIG, { openBackend: pve.openBackend });
  onTestFinished(() => world.close());
  let port = 0;
  const plug = (facts = {}) => {
    const device = withFiles(usbDevice({ sysName: `1-${++port}`, ...facts }), pve.root);
    world.plug(device);
    return device;
  };
  const unplug = (device) => {
    removeFiles(device);
    world.unplug(device);
  };
  const expectState = (device, state, reason = "") =>
    expect.poll(() => world.view(device)).toMatchObject({ state, reason: expect.stringContaining(reason) });
  const expectSlots = (slots) => expect.poll(() => pve.slots(100)).toEqual(slots);
  const lend = (device) => world.control.lend(device.id, "haos", false);
  return { pve, qemu, world, plug, unplug, expectState, expectSlots, lend };
}

describe("slots", () => {
  test("a device takes a placeholder's id and port, keeps them over a replug, and leaves the placeholder", async () => {
    const { qemu, plug, unplug, expectSlots } = await setUp({ usb2: SLOT, usb13: SLOT });
    const [first, second] = [plug({ serial: "a" }), plug({ serial: "b" })];
    await expectSlots({ usb2: first.node, usb13: second.node });
    expect(qemu.machine.devices.get("usb13")).toMatchObject({ bus: "xhci.0", port: "14" });
    unplug(first);
    unplug(second);
    await expectSlots({ usb2: "ffff", usb13: "ffff" });
    await expectSlots({ usb2: "ffff", usb13: plug({ serial: "b" }).node });
  });

  test("a board keeps a VM's only slot through its boot loader", async () => {
    const { plug, unplug, expectState, expectSlots } = await setUp();
    const board = plug({ sysName: "2-1" });
    await expectState(board, "attached");
    unplug(board);
    await expectSlots({ usb0: plug({ sysName: "2-1", vendorId: "0483" }).node });
  });

  test("a device that QEMU refuses leaves the placeholder", async () => {
    const { pve, qemu, plug, expectState } = await setUp();
    const add = qemu.overrides.device_add;
    qemu.overrides.device_add = (args, usual) => (args.hostdevice ? refuse("no such device") : add(args, usual));
    await expectState(plug(), "failed", "QEMU refused the device: no such device");
    expect(pve.slots(100)).toEqual({ usb0: "ffff" });
  });

  test("a new daemon mends a swap that a crash cut short", async () => {
    const { qemu, world, expectSlots } = await setUp({ usb0: SLOT, usb1: SLOT });
    world.close();
    qemu.machine.devices.delete("usb0");
    await world.start();
    await expectSlots({ usb0: "ffff", usb1: "ffff" });
  });

  test("a device whose slot is deleted from the file by hand leaves no placeholder", async () => {
    const { pve, world, plug, expectState } = await setUp();
    const device = plug();
    await expectState(device, "attached");
    pve.set(100, { usb0: undefined });
    await world.control.detach(device.id);
    expect(pve.slots(100)).toEqual({});
  });
});

describe("reserving", () => {
  test("a rule edits nothing, and names the command that helps", async () => {
    const { pve, world, plug, expectState } = await setUp({});
    const device = plug();
    const fix = "`vhotplugcli vmm slots --vm haos 1` (like any host device, a slot stops live migration)";
    await expectState(device, "failed", fix);
    expect(pve.calls).toEqual([]);
    await world.control.setSlots("haos", 1);
    await expectState(device, "attached");
  });

  test("a loan reserves a slot only when none is free, and says so", async () => {
    const { pve, world, plug, lend } = await setUp({ usb0: "host=1234:5678" });
    const device = plug(LENDABLE);
    expect(await lend(device)).toEqual([
      "Reserved usb1 in the config of haos; like any host device, a slot stops live migration. " +
        "To undo: vhotplugcli vmm slots --vm haos 0",
    ]);
    expect(world.log.lines.filter((line) => /^error/i.test(line))).toEqual([]);
    await world.control.release(device.id);
    expect(await lend(device)).toEqual([]);
    expect([pve.calls, pve.slots(100)]).toEqual([[`--usb1 ${SLOT}`], { usb0: "1234", usb1: device.node }]);
  });

  test("a loan to a VM that is down reserves a slot for its start, once", async () => {
    const { pve, qemu, world, plug, expectState } = await setUp();
    await qemu.stop();
    await expectState(plug(), "waiting", "not running");
    const { id } = plug(LENDABLE);
    for (const length of [2, 1]) expect(await world.control.lend(id, "haos", true)).toHaveLength(length);
    expect(pve.calls).toEqual([`--usb1 ${SLOT}`]);
  });

  test("only slots without a device are given back", async () => {
    const { pve, world, plug, expectState } = await setUp({ usb0: SLOT, usb1: "spice" });
    await expectState(plug(), "attached");
    await world.control.setSlots("haos", 3);
    await expect(world.control.setSlots("haos", 14)).rejects.toThrow("room for 13 USB slots at most");
    await expect(world.control.setSlots("haos", 0)).rejects.toThrow("detach their devices first");
    expect(await world.control.setSlots("haos", 1)).toBe("Freed usb3, usb2 in the config of haos");
    expect(pve.calls).toEqual([`--usb2 ${SLOT} --usb3 ${SLOT}`, "--delete usb3,usb2"]);
  });

  test("without hot-plug, a loan reserves one slot for the next start, and no more", async () => {
    const { pve, plug, lend } = await setUp({ hotplug: "0" });
    const device = plug(LENDABLE);
    await expect(lend(device)).rejects.toThrow(/restart it from Proxmox. Reserved usb0 .*, from its next start/);
    await expect(lend(device)).rejects.toThrow(/restart it from Proxmox$/);
    expect(pve.calls).toHaveLength(1);
  });

  test.each([
    [{ ostype: undefined }, "its OS type is other; it needs Linux (qm set 100 --ostype l26)"],
    [{ ostype: "win7" }, "its OS type is win7"],
    [{ ostype: "win11", machine: "pc-q35-6.2" }, "its machine version is 6.2"],
    [{ ostype: "win10", meta: "creation-qemu=8.1.5,ctime=1" }, "its machine version is 5.1"],
  ])("a VM with %j is not edited", async (keys, cause) => {
    const { pve, world, plug, lend } = await setUp(keys);
    await expect(lend(plug(LENDABLE))).rejects.toThrow(cause);
    await expect(world.control.setSlots("haos", 1)).rejects.toThrow(cause);
    expect(pve.calls).toEqual([]);
  });

  test("without quorum, reserved slots work, and a new one is refused with the cause", async () => {
    const { pve, plug, lend, world } = await setUp();
    pve.refusal = "unable to open file '/etc/pve/nodes/pve1/qemu-server/100.conf.tmp.7' - Permission denied\n";
    expect(await lend(plug(LENDABLE))).toEqual([]);
    const second = plug(LENDABLE);
    await expect(lend(second)).rejects.toThrow("the cluster has no quorum");
    expect(world.view(second).state).toBe("host");
  });
});

describe("Proxmox's own work", () => {
  test.each(["snapshot", "migrate"])("nothing changes during lock: %s", async (lock) => {
    const { pve, qemu, world, plug, unplug, expectState, expectSlots } = await setUp({ usb0: SLOT, usb1: SLOT });
    const early = plug();
    await expectState(early, "attached");
    pve.set(100, { lock });
    qemu.commands.length = 0;
    await expect(world.control.detach(early.id)).rejects.toThrow(`Proxmox has locked VM 100 (${lock})`);
    unplug(early);
    const late = plug({ serial: "another" });
    await expectState(late, "waiting", `locked VM 100 (${lock})`);
    expect([qemu.sent("device_add"), qemu.sent("device_del")]).toEqual([[], []]);
    pve.set(100, { lock: undefined });
    await expectSlots({ usb0: "ffff", usb1: late.node });
  });

  test("a swap waits for Proxmox's lock file, and holds it itself", async () => {
    const { pve, qemu, plug, expectState } = await setUp();
    const add = qemu.overrides.device_add;
    qemu.overrides.device_add = (args, usual) => {
      expect(() => pve.holdLock(100)).toThrow("EAGAIN");
      return add(args, usual);
    };
    const release = pve.holdLock(100);
    const device = plug();
    await expect.poll(() => qemu.clients.length).toBe(0);
    await expectState(device, "waiting", "Proxmox is busy with VM 100");
    expect(qemu.sent("device_add")).toEqual([]);
    release();
    await expectState(device, "attached");
  });

  test("each swap of a burst has a connection of its own", async () => {
    const { qemu, plug, expectState } = await setUp({ usb0: SLOT, usb1: SLOT, usb2: SLOT });
    for (const device of [plug(), plug(), plug()]) await expectState(device, "attached");
    const commands = qemu.commands.map(({ execute }) => execute).join(" ");
    expect(commands.split("qmp_capabilities").filter((one) => one.includes("device_add"))).toHaveLength(3);
  });

  test("a VM that was started for a backup gets nothing until its guest runs", async () => {
    const { qemu, plug, expectState } = await setUp({ usb0: SLOT, lock: "backup" }, { status: "prelaunch" });
    const device = plug();
    await expectState(device, "waiting", "haos is not running");
    expect(qemu.sent("device_add")).toEqual([]);
    qemu.machine.status = "running";
    await expectState(device, "attached");
  });

  test("while /etc/pve is gone, devices stay and new ones wait", async () => {
    const { pve, world, plug, expectState, expectSlots } = await setUp({ usb0: SLOT, usb1: SLOT });
    const early = plug();
    await expectState(early, "attached");
    const mount = pve.unmount();
    await world.restart();
    const late = plug();
    await expectState(late, "waiting", "/etc/pve cannot be read");
    await expectState(early, "attached");
    mount();
    await expectSlots({ usb0: early.node, usb1: late.node });
  });

  test("a device that Proxmox gave to the VM is shown there, and no request takes it out", async () => {
    const { world, qemu, plug, expectState } = await setUp({ usb0: "host=1cf1:0030" });
    const device = plug(LENDABLE);
    await world.restart();
    await expectState(device, "attached", "somebody else put it in haos");
    await expect(world.control.release(device.id)).rejects.toThrow("qm set 100 --delete usb0");
    expect(qemu.sent("device_del")).toEqual([]);
  });

  test("a mapping that is newer than the broker's list still keeps its device", async () => {
    const { pve, plug, expectState } = await setUp();
    pve.write("mapping/usb.cfg", "keys\n\tmap id=046d:c31c,node=pve1\n");
    await expectState(plug(), "failed", "it is Proxmox's resource mapping keys");
    expect(pve.slots(100)).toEqual({ usb0: "ffff" });
  });
});
