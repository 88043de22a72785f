import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { CostlyRefusal, deviceGone } from "../../../../src/common/failure.ts";
import { requirePresent } from "../../../../src/linux/sysfs.ts";
import type { Attachment, Backend } from "../../../../src/vmm/backend.ts";
import { openBackend } from "../../../../src/vmm/hypervisors/libvirt/backend.ts";
import { hasOpen, removeNode } from "../../../../src/vmm/hypervisors/libvirt/qemu-process.ts";
import { scratchFolder } from "../../../fakes/device-files.ts";
import { blockDevice, evdevDevice, pciDevice, usbDevice } from "../../../fakes/devices.ts";
import { ScriptedLibvirt } from "../../../fakes/hypervisors/libvirt.ts";
import { memoryJournals, memoryLog } from "../../../fakes/memory.ts";

vi.mock("../../../../src/vmm/hypervisors/libvirt/qemu-process.ts", { spy: true });
vi.mock("../../../../src/linux/sysfs.ts", async (original) => ({ ...(await original()), requirePresent: vi.fn() }));

let libvirt: ScriptedLibvirt;
let domain: ReturnType<ScriptedLibvirt["define"]>;
let backend: Backend;

function open(name) {
  const vm = { name: "vm", type: "libvirt", domain: name, uri: libvirt.uri };
  const opened = openBackend({ vm, general: {}, log: memoryLog(), openJournal: memoryJournals(), changed() {} });
  onTestFinished(() => opened.close());
  return opened;
}

beforeEach(() => {
  libvirt = new ScriptedLibvirt();
  domain = libvirt.start(libvirt.define("work"));
  vi.mocked(hasOpen).mockReturnValue(true);
  vi.mocked(requirePresent).mockReset();
  backend = open("work");
});
afterEach(() => vi.useRealTimers());

describe("attach", () => {
  test.each([usbDevice(), pciDevice(), evdevDevice(), blockDevice()])(
    "a $kind device comes and goes",
    async (device) => {
      const attachment = await backend.attach(device, {});
      const writable = device.kind === "block" || undefined;
      expect(attachment).toEqual({
        handle: expect.stringMatching(`^ua-vhp-${device.id}(--\\w{12})?$`),
        kind: device.kind,
        deviceId: device.id,
        ours: true,
        writable,
      });
      expect(await open("work").list([device])).toEqual([attachment]);
      await backend.detach(attachment);
      expect(domain.devices).toEqual([]);
    },
  );

  test("a libvirt that is too old for inputLinux is named, with the way round", async () => {
    libvirt.version = 10_000_000;
    domain.refusal = "Operation not supported: input device on bus 'none' cannot be hot plugged.";
    await expect(backend.attach(evdevDevice(), { inputLinux: { grabToggle: "ctrl-ctrl" } })).rejects.toMatchObject({
      code: "unsupported",
      message: expect.stringContaining("needs libvirt 10.4, and this is 10.0; remove inputLinux"),
    });
  });

  test("a USB device is named by unpadded numbers together with its ids", async () => {
    await backend.attach(usbDevice({ sysName: "8-1", devnum: 10 }), { guestReset: false });
    expect(domain.devices[0]).toMatch(/guestReset='off'><vendor id='0x046d'.*'0xc31c'.*<address bus='8' device='10'>/);
    await backend.attach(usbDevice({ vendorId: "0000" }), {});
    expect(domain.devices[1]).not.toMatch(/vendor|product/);
  });

  test("a card's address is hexadecimal, and libvirt leaves its driver alone", async () => {
    await backend.attach(pciDevice({ address: "0001:10:1f.3" }), {});
    expect(domain.devices[0]).toMatch(/managed='no'.*domain='0x0001' bus='0x10' slot='0x1f' function='0x3'/);
  });

  test("a disk is raw, takes a free name, and is read-only by rule or by its medium", async () => {
    for (const letter of "abcdefghijklmnopqrstuvwxy") {
      domain.devices.push(`<disk type='network'><target dev='vd${letter}'/></disk>`);
    }
    expect(await backend.attach(blockDevice({ disk: "sdb" }), {})).toHaveProperty("writable", true);
    expect(await backend.attach(blockDevice({ disk: "sdc" }), { readOnly: true })).not.toHaveProperty("writable");
    await backend.attach(blockDevice({ disk: "sdd", readOnly: true }), {});
    const facts = (xml) => [/type='raw'/.test(xml), /target dev='(\w+)'/.exec(xml)[1], xml.includes("<readonly")];
    expect(domain.devices.slice(-3).map(facts)).toEqual([
      [true, "vdz", false],
      [true, "vdaa", true],
      [true, "vdab", true],
    ]);
  });

  test.each([
    [512, null, undefined],
    [4096, null, "4096"],
    [4096, 1, "4096"],
  ])("a disk with sectors of %i bytes keeps them (partition %s)", async (bytes, partition, stated) => {
    const disk = scratchFolder();
    mkdirSync(join(disk, "queue"));
    writeFileSync(join(disk, "queue/logical_block_size"), `${bytes}\n`);
    await backend.attach(blockDevice({ partition, sysPath: partition ? join(disk, "sdb1") : disk }), {});
    expect(/<blockio logical_block_size='(\d+)'/.exec(domain.devices[0])?.[1]).toBe(stated);
  });

  test("the node of a disk that was unplugged meanwhile is not given out", async () => {
    const attached = backend.attach(blockDevice(), {});
    vi.mocked(requirePresent).mockImplementation((device) => {
      throw deviceGone(device);
    });
    await expect(attached).rejects.toMatchObject({ code: "device_gone" });
    expect(domain.devices).toEqual([]);
  });

  test("markup in a path stays text", async () => {
    const device = evdevDevice({ node: `/dev/input/'/><disk a="&amp;\n` });
    expect((await backend.attach(device, {})).deviceId).toBe(device.id);
    expect(domain.devices[0]).not.toContain("<disk");
  });

  test.each([
    ["internal error: No free USB ports", "no_free_port", "qemu-xhci"],
    ["internal error: No more available PCI slots", "no_free_port", "pcie-root-port"],
    ["Timed out during operation: cannot acquire state change lock", "vm_unresponsive", "another job"],
    ["something new", "vm_refused", "at 1-1: something new"],
  ])("%s is %s", async (refusal, code, words) => {
    domain.refusal = refusal;
    const message = expect.stringContaining(words);
    await expect(backend.attach(usbDevice(), {})).rejects.toMatchObject({ code, message });
  });

  test("a device that QEMU fails to open is a costly refusal", async () => {
    domain.refusal = "unable to execute QEMU command 'device_add': failed to open host usb device /dev/bus/usb/001/002";
    await expect(backend.attach(usbDevice(), {})).rejects.toBeInstanceOf(CostlyRefusal);
  });
});

describe("a USB port", () => {
  const portOf = ({ id }) => /bus='(\d)' port='([\d.]+)'/.exec(domain.devices.find((xml) => xml.includes(id))).slice(1);

  test("stays with each twin, when they are replugged in the other order", async () => {
    domain.devices = ["<controller type='usb' index='0' model='qemu-xhci' ports='15'/>"];
    const plug = async (sysNames) => {
      const twins = sysNames.map((sysName) => usbDevice({ sysName }));
      for (const twin of twins) await backend.attach(twin, {});
      const ports = twins.map(portOf);
      for (const attachment of await backend.list(twins)) await backend.detach(attachment);
      return ports;
    };
    const first = await plug(["1-1", "1-2"]);
    expect(await plug(["1-2", "1-1"])).toEqual(first.toReversed());
  });

  test("is a fast one if any is free, a slow one is reported, and other people's are left alone", async () => {
    domain.devices = [
      "<controller type='usb' index='0' model='piix3-uhci'/>",
      "<controller type='usb' index='1' model='qemu-xhci' ports='2'/>",
      "<hub type='usb'><address type='usb' bus='0' port='1'/></hub>",
      "<redirdev bus='usb'><address type='usb' bus='1' port='1'/></redirdev>",
    ];
    const [fast, slowed, third] = ["1-1", "1-2", "1-3"].map((sysName) => usbDevice({ sysName, speed: 480 }));
    expect(await backend.attach(fast, {})).not.toHaveProperty("caveat");
    expect(() => backend.checkAttach([slowed, third])).toThrow("no free USB port");
    expect(() => backend.checkAttach([slowed, pciDevice()])).not.toThrow();
    const { caveat } = await backend.attach(slowed, {});
    expect([...portOf(fast), ...portOf(slowed)]).toEqual(["1", "2", "0", "2"]);
    expect(caveat).toMatch(/^it runs at 12 instead of 480 Mbit.s on controller 0; .*qemu-xhci/);
    expect(await open("work").list([slowed])).toContainEqual(expect.objectContaining({ caveat }));
    await expect(backend.attach(third, {})).rejects.toMatchObject({ code: "no_free_port" });
  });
});

describe("the domain", () => {
  test.each([
    "1",
    "+1",
    "--all",
    "a; destroy work",
    `it's "x" \\ #1`,
    "büro 🙂",
    "00000000-0000-4000-8000-000000000000",
  ])("%s is a name", async (name) => {
    const named = libvirt.define(name);
    expect(await open(name).list([])).toBeNull();
    libvirt.start(named);
    await open(name).attach(usbDevice(), {});
    expect([domain.devices.length, named.devices.length]).toEqual([0, 1]);
  });

  test("does not run when it is shut off or not defined", async () => {
    const attachment = await backend.attach(usbDevice(), {});
    libvirt.stop(domain);
    for (const each of [backend, open("undefined")]) {
      expect(await each.list([])).toBeNull();
      await expect(each.attach(usbDevice(), {})).rejects.toMatchObject({ code: "vm_down" });
      await expect(each.detach(attachment)).resolves.toBeUndefined();
    }
  });

  test.each([
    ["libvirtd is down", () => libvirt.down()],
    ["looking it up fails although it runs", () => Object.assign(domain, { hidden: true })],
    ["its QEMU sits on a command", () => Object.assign(domain, { control: [2, 31_204] })],
  ])("may still hold its devices when %s", async (_, fail) => {
    const attachment = await backend.attach(usbDevice(), {});
    fail();
    await expect(backend.list([])).rejects.toMatchObject({ code: "vm_unresponsive" });
    await expect(backend.detach(attachment)).rejects.toMatchObject({ code: "vm_unresponsive" });
  });

  test("has the CID that libvirt gave it", async () => {
    expect(await backend.vsock()).toEqual({ cid: undefined });
    domain.devices.push("<vsock model='virtio'><cid auto='yes' address='5'/></vsock>");
    expect(await backend.vsock()).toEqual({ cid: 5 });
  });
});

describe("list", () => {
  const hostdev = (type, source, alias) =>
    `<hostdev mode='subsystem' type='${type}'><source>${source}</source><alias name='${alias}'/></hostdev>`;

  test("an entry is dead once its device is gone, even if another has its node", async () => {
    const { handle } = await backend.attach(blockDevice({ disk: "sdb" }), {});
    expect(await backend.list([blockDevice({ disk: "sdb" })])).toEqual([
      { handle, kind: "block", deviceId: null, ours: true },
    ]);
  });

  test.each([
    [blockDevice, "<disk type='block'><source dev='NODE'/><alias name='ALIAS'/></disk>"],
    [evdevDevice, "<input type='passthrough'><source evdev='NODE'/><alias name='ALIAS'/></input>"],
  ])(
    "an entry that an earlier release named by its node is known, and so is the node's next owner",
    async (make, xml) => {
      const [device, successor] = [make(), make()];
      domain.devices.push(xml.replace("NODE", device.node).replace("ALIAS", `ua-vhp-${device.id}`));
      expect(await backend.list([device])).toMatchObject([{ deviceId: device.id, ours: true }]);
      expect(await backend.list([successor])).toMatchObject([{ deviceId: null, ours: true, leadsTo: successor.label }]);
    },
  );

  test("an entry is dead when a restored domain did not find its device", async () => {
    const device = usbDevice();
    await backend.attach(device, {});
    domain.devices[0] = domain.devices[0].replace("<source", "<source missing='yes'");
    expect(await backend.list([device])).toMatchObject([{ deviceId: null, ours: true }]);
  });

  test("the definition's own devices are not ours, and only present ones are listed", async () => {
    const card = "<address domain='0x0000' bus='0x01' slot='0x00' function='0x0'/>";
    domain.devices.push(
      hostdev("usb", "<vendor id='0x046d'/><address bus='1' device='10'/>", "hostdev0"),
      hostdev("usb", "<address bus='1' device='99'/>", "ua-mine"),
      `<interface type='hostdev'><source>${card}</source><alias name='hostdev1'/></interface>`,
      "<input type='evdev'><source dev='/dev/./null'/><alias name='input2'/></input>",
      "<disk type='file'><source file='/dev/sdb'/><alias name='virtio-disk1'/></disk>",
      "<disk type='file'><source file='/images/root.qcow2'/><alias name='virtio-disk0'/></disk>",
    );
    const present = [usbDevice({ devnum: 10 }), pciDevice(), evdevDevice({ node: "/dev/null" }), blockDevice()];
    expect(await backend.list(present)).toMatchObject(present.map(({ id }) => ({ deviceId: id, ours: false })));
  });

  test("libvirt's own alias is not followed to another device", async () => {
    domain.devices = [hostdev("usb", "<address bus='1' device='10'/>", "hostdev0")];
    const [attachment] = await backend.list([usbDevice({ devnum: 10 })]);
    domain.devices = [hostdev("usb", "<address bus='1' device='11'/>", "hostdev0")];
    await backend.detach(attachment);
    expect(domain.devices).toHaveLength(1);
    await backend.detach((await backend.list([usbDevice({ devnum: 11 })]))[0]);
    expect(domain.devices).toEqual([]);
  });
});

describe("the domain's own input-linux entry", () => {
  const [keyboard, mouse] = ["event1", "event2"].map((name) => evdevDevice({ node: `/input/${name}` }));
  const entry = ({ node }, alias) => `<input type='evdev'><source dev='${node}'/><alias name='${alias}'/></input>`;
  let attachments: Attachment[];
  beforeEach(async () => {
    domain.devices = [entry(keyboard, "input1"), entry(mouse, "input2")];
    attachments = await backend.list([keyboard, mouse]);
  });

  test("is neither listed nor deleted once QEMU has lost the device, although its path leads to the next plug", async () => {
    vi.mocked(hasOpen).mockReturnValue(false);
    for (const attachment of attachments) await backend.detach(attachment);
    expect([await backend.list([keyboard, mouse]), domain.devices.length, domain.qmp]).toEqual([[], 2, []]);
  });

  test("is not taken for live because QEMU has the next plug open for an entry of ours", async () => {
    const ours = await backend.attach(keyboard, { inputLinux: { grabToggle: "ctrl-ctrl" } });
    expect(await backend.list([keyboard])).toEqual([ours]);
  });

  test.each([
    ["QEMU's files cannot be seen", () => vi.mocked(hasOpen).mockReturnValue(null)],
    ["another entry has the same path", () => domain.devices.push(entry(keyboard, "input3"))],
  ])("stays when %s", async (_, arrange) => {
    arrange();
    const before = [...domain.devices];
    await expect(backend.detach(attachments[0])).rejects.toMatchObject({ code: "unsupported" });
    expect([domain.devices, domain.qmp]).toEqual([before, []]);
  });

  test("is removed through libvirt only if it is the first, since libvirt would remove that one", async () => {
    await backend.detach(attachments[1]);
    expect([domain.devices.length, domain.qmp]).toEqual([2, [{ execute: "object-del", arguments: { id: "input2" } }]]);
    await backend.detach(attachments[0]);
    expect(domain.devices).toEqual([entry(mouse, "input2")]);
  });
});

describe("a guest that takes its time", () => {
  let attachment: Attachment;
  beforeEach(async () => {
    attachment = await backend.attach(pciDevice(), {});
    domain.letsGo = false;
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance", "hrtime"] });
  });

  /** Starts a detach, and resolves once libvirt has answered it. */
  async function askForIt() {
    const outcome = { isWaiting: true, ended: undefined };
    outcome.ended = backend.detach(attachment).then(() => "left", String);
    void outcome.ended.then(() => Object.assign(outcome, { isWaiting: false }));
    libvirt.calls = [];
    while (!libvirt.calls.includes("xml")) await new Promise(setImmediate);
    for (let turns = 0; turns < 3; turns++) await new Promise(setImmediate);
    return outcome;
  }

  test.each([null, "Device ua-x is already in the process of unplug"])(
    "is waited for, without polling",
    async (said) => {
      domain.refusal = said;
      const outcome = await askForIt();
      await vi.advanceTimersByTimeAsync(5000);
      expect([outcome.isWaiting, libvirt.calls]).toEqual([true, ["detach", "control", "state", "xml"]]);
      libvirt.remove(domain, attachment.handle);
      expect(await outcome.ended).toBe("left");
      expect(vi.getTimerCount()).toBe(0);
    },
  );

  test("keeps the card if it never answers, and holds up the VM's other devices only once for each stay of the card", async () => {
    const waits = async () => {
      const { isWaiting, ended } = await askForIt();
      vi.advanceTimersByTime(10_000);
      expect([await ended, domain.devices.length]).toEqual([expect.stringContaining("has not let go"), 1]);
      return isWaiting;
    };
    expect([await waits(), await waits()]).toEqual([true, false]);
    const [entry] = domain.devices;
    libvirt.remove(domain, attachment.handle);
    await backend.list([]);
    domain.devices.push(entry);
    expect(await waits()).toBe(true);
  });
});

test("a disk's node leaves QEMU's /dev with a detach that no list came before", async () => {
  const attachment = await backend.attach(blockDevice(), {});
  vi.mocked(removeNode).mockClear();
  await backend.detach(attachment);
  expect(removeNode).toHaveBeenCalledWith(expect.anything(), { alias: attachment.handle, kind: "block" }, []);
});
