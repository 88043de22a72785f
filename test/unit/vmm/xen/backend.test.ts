import { beforeEach, describe, expect, test, vi } from "vitest";
import { deviceGone } from "../../../../src/common/failure.ts";
import { run } from "../../../../src/common/run.ts";
import { requirePresent } from "../../../../src/linux/sysfs.ts";
import type { Backend } from "../../../../src/vmm/backend.ts";
import { openBackend } from "../../../../src/vmm/hypervisors/xen/backend.ts";
import { followEvents } from "../../../../src/vmm/hypervisors/xen/event-feed.ts";
import { mistakeInAddress } from "../../../../src/vmm/registry.ts";
import { linkPattern, scratchFolder } from "../../../fakes/device-files.ts";
import { blockDevice, evdevDevice, pciDevice, usbDevice } from "../../../fakes/devices.ts";
import { ScriptedXen } from "../../../fakes/hypervisors/xen.ts";
import { memoryJournals, memoryLog } from "../../../fakes/memory.ts";

vi.mock("../../../../src/common/run.ts");
vi.mock("../../../../src/vmm/hypervisors/xen/event-feed.ts");
vi.mock("../../../../src/linux/sysfs.ts", async (original) => ({ ...(await original()), requirePresent: vi.fn() }));

let xen: ScriptedXen;
let domain: ReturnType<ScriptedXen["create"]>;
let backend: Backend;
const changed = vi.fn();
let openJournal = memoryJournals();

const open = (name, general = {}) =>
  openBackend({ vm: { name: "vm", type: "xen", domain: name }, general, log: memoryLog(), openJournal, changed });
const failure = (code, words = "") => ({ code, message: expect.stringContaining(words) });

function plug(facts = {}) {
  const device = usbDevice(facts);
  xen.plugged = [...xen.plugged.filter(({ sysName }) => sysName !== device.sysName), device];
  return device;
}

beforeEach(() => {
  xen = new ScriptedXen();
  vi.mocked(run).mockImplementation(xen.run);
  vi.mocked(followEvents).mockImplementation(xen.follow);
  domain = xen.create("work");
  changed.mockClear();
  vi.mocked(requirePresent).mockReset();
  openJournal = memoryJournals();
  backend = open("work");
});

describe.each([
  ["USB device", () => plug({ sysName: "8-1", devnum: 10 })],
  ["card", pciDevice],
  ["disk", blockDevice],
])("a %s", (_, make) => {
  test("comes, is known to a later daemon, and goes", async () => {
    const device = make();
    const attachment = await backend.attach(device, {});
    expect(attachment).toMatchObject({ kind: device.kind, deviceId: device.id, ours: true });
    expect(await open("work").list([device])).toEqual([attachment]);
    await backend.detach(attachment);
    await backend.detach(attachment);
    expect(await backend.list([device])).toEqual([]);
    expect(openJournal("xen-work").entries()).toEqual([]);
  });

  test("is dead once another has taken its place on the host", async () => {
    await backend.attach(make(), {});
    const successor = make();
    const attachments = await backend.list([successor]);
    expect(attachments).toMatchObject([{ deviceId: null, ours: true }]);
    await backend.detach(attachments[0]);
    expect(await backend.list([successor])).toEqual([]);
  });

  test("is still ours after a reboot, but not in a new domain whose config has it", async () => {
    const device = make();
    const attachment = await backend.attach(device, {});
    domain = xen.reboot(domain);
    expect(await backend.list([device])).toEqual([attachment]);
    xen.destroy(domain);
    const disks = new Map([...domain.disks.keys()].map((vdev) => [vdev, device.node]));
    xen.create("work", { controllers: domain.controllers, disks, cards: domain.cards });
    const handle = attachment.handle.replace(new RegExp(linkPattern(device)), device.node);
    expect(await backend.list([device])).toEqual([{ ...attachment, handle, ours: false }]);
    expect(await backend.list([])).toEqual([]);
  });

  test.each(["list", "detach"])("is still ours after a reboot whose tear-down was seen by a %s", async (call) => {
    const device = make();
    const attachment = await backend.attach(device, {});
    const before = { ...domain };
    Object.assign(domain, { state: "---sr-", controllers: [], disks: new Map(), cards: [] });
    await (call === "list" ? backend.list([device]) : backend.detach(attachment));
    await expect(backend.attach(device, {})).rejects.toMatchObject(failure("vm_not_ready", "has shut down"));
    xen.reboot(Object.assign(domain, before));
    expect(await backend.list([device])).toEqual([attachment]);
  });

  test("that was unplugged meanwhile is not given out by a name that another may have", async () => {
    const attached = backend.attach(make(), {});
    vi.mocked(requirePresent).mockImplementation((device) => {
      throw deviceGone(device);
    });
    await expect(attached).rejects.toMatchObject(failure("device_gone"));
    expect(xen.commands.join()).not.toMatch(/(usbdev|pci|block)-attach/);
  });

  test("is not taken on xl's word", async () => {
    const device = make();
    xen.addController(domain, "qusb", 2, 1);
    domain.ignores = true;
    await expect(backend.attach(device, {})).rejects.toMatchObject(failure("vm_refused", "does not have"));
    domain.ignores = false;
    const attachment = await backend.attach(device, {});
    domain.ignores = true;
    await expect(backend.detach(attachment)).rejects.toMatchObject(failure("vm_refused", "has not let go"));
  });
});

describe("a card of a PV guest that does not answer", () => {
  beforeEach(() => {
    domain.pcifront = false;
  });

  test("says so, and leaves no entry behind", async () => {
    const attachment = await backend.attach(pciDevice(), {});
    expect(attachment.caveat).toContain("xen-pcifront");
    await backend.detach(attachment);
    expect(domain.cards).toEqual([]);
  });

  test("is not taken while its entry would have to stay beside another", async () => {
    const attachment = await backend.attach(pciDevice(), {});
    domain.cards.push("0000:7f:00.0");
    await expect(backend.detach(attachment)).rejects.toMatchObject(failure("vm_refused", "xen-pcifront"));
    expect(xen.commands.join()).not.toMatch(/pci-detach|xenstore-rm/);
    domain.pcifront = true;
    await backend.detach(attachment);
    expect(domain.cards).toEqual(["0000:7f:00.0"]);
  });

  test("is no concern in an HVM domain", async () => {
    domain.type = "hvm";
    expect(await backend.attach(pciDevice(), {})).not.toHaveProperty("caveat");
  });
});

describe("USB", () => {
  const layout = () => domain.controllers.map(({ type, version, ports }) => [type, version, ...ports.filter(Boolean)]);

  test("a controller is added when none has a free port, and a device leaves the right one", async () => {
    xen.addController(domain, "qusb", 2, 1);
    await backend.attach(plug({ sysName: "1-1" }), {});
    const second = await backend.attach(plug({ sysName: "1-2" }), {});
    await backend.attach(plug({ sysName: "1-3" }), {});
    await backend.detach(second);
    expect(layout()).toEqual([
      ["qusb", 2, "1-1"],
      ["qusb", 2, "1-3"],
    ]);
  });

  test("an emulated controller must suit the device's speed", async () => {
    domain.type = "hvm";
    xen.addController(domain, "devicemodel", 1, 2);
    xen.addController(domain, "devicemodel", 2, 6);
    for (const [sysName, speed] of Object.entries({ "1-1": 1.5, "1-2": 480, "2-1": 5000 })) {
      await backend.attach(plug({ sysName, speed }), {});
    }
    expect(layout()).toEqual([
      ["devicemodel", 1, "1-1"],
      ["devicemodel", 2, "1-2"],
      ["devicemodel", 3, "2-1"],
    ]);
  });

  test("a PV domain with no device model is told what to add", async () => {
    domain.deviceModel = false;
    await expect(backend.attach(plug(), {})).rejects.toMatchObject(failure("no_free_port", "usbctrl = ["));
    expect(xen.commands.join()).not.toContain("usbdev-");
  });

  test("a controller that no guest driver uses is a caveat", async () => {
    xen.addController(domain, "qusb", 2, 4).state = 2;
    expect(await backend.attach(plug(), {})).toMatchObject({
      pending: true,
      caveat: expect.stringContaining("xen-hcd"),
    });
  });

  test.each(["pv", "hvm"])("the reserved port of an unplugged device is freed in a %s domain", async (type) => {
    domain.type = type;
    const stale = await backend.attach(plug({ sysName: "1-1" }), {});
    xen.plugged = [];
    const next = plug({ sysName: "1-2" });
    await expect(backend.attach(next, {})).rejects.toMatchObject(failure("vm_refused", "still reserved"));
    await backend.detach(stale);
    expect(domain.qemu).toEqual([]);
    await backend.attach(next, {});
    expect(domain.controllers[0].ports.filter(Boolean)).toEqual(["1-2"]);
  });

  test("a port is still ours when a restore after a host reboot has put another device in it", async () => {
    const general = { persistency: true, statePath: `${scratchFolder()}/state` };
    await open("work", general).attach(plug({ sysName: "1-1" }), {});
    const other = plug({ sysName: "1-7" });
    domain.controllers[0].ports[0] = other.sysName;
    openJournal = memoryJournals();
    backend = open("work", general);
    const attachments = await backend.list([other]);
    expect(attachments).toMatchObject([{ deviceId: other.id, ours: true }]);
    await backend.detach(attachments[0]);

    domain.controllers[0].ports[0] = other.sysName;
    expect(await open("work", general).list([other])).toMatchObject([{ ours: false }]);
  });

  test("QEMU loses the old device when a new one is in its socket already", async () => {
    domain.type = "hvm";
    await backend.attach(plug({ devnum: 10 }), {});
    await backend.detach((await backend.list([plug({ devnum: 11 })]))[0]);
    expect(domain.qemu).toEqual([]);
  });
});

describe("a disk", () => {
  const attachCommands = () => xen.commands.filter((command) => command.includes("block-attach"));

  test("is raw, read-only by rule or by its medium, and avoids names in use", async () => {
    domain.disks.set(51777, "/images/xvde1");
    await backend.attach(blockDevice({ disk: "sdb" }), { readOnly: true });
    await backend.attach(blockDevice({ disk: "sdc" }), {});
    for (let index = 7; index < 16; index++) domain.disks.set(51712 + index * 16, "/images/more");
    await backend.attach(blockDevice({ disk: "sdd", readOnly: true }), {});
    expect(attachCommands().map((command) => command.replace(/\/.*\/links\/block-(\w+)-.*/, "LINK($1)"))).toEqual([
      "xl block-attach 1 backendtype=phy format=raw vdev=xvdf access=ro target=LINK(sdb)",
      "xl block-attach 1 backendtype=phy format=raw vdev=xvdg access=rw target=LINK(sdc)",
      "xl block-attach 1 backendtype=phy format=raw vdev=xvdq access=ro target=LINK(sdd)",
    ]);
  });

  test("that an earlier release named by its node is known, and so is the disk that has the node next", async () => {
    const [disk, successor] = [blockDevice(), blockDevice()];
    domain.disks.set(51776, disk.node);
    openJournal("xen-work").set(`${domain.uuid} block 51776 ${disk.node}`, disk);
    expect(await backend.list([disk])).toMatchObject([{ deviceId: disk.id, ours: true }]);
    expect(await backend.list([successor])).toMatchObject([{ deviceId: null, ours: true, leadsTo: successor.label }]);
  });

  test("is known by its link when the journal is lost", async () => {
    const disk = blockDevice();
    const attachment = await backend.attach(disk, {});
    openJournal = memoryJournals();
    expect(await open("work").list([disk])).toEqual([attachment]);
    expect(await open("work").list([blockDevice()])).toEqual([{ ...attachment, deviceId: null }]);
  });

  test.each(["busy", "error"])("that the hot-plug script left %s is a dead entry", async (status) => {
    const disk = blockDevice();
    xen.scriptRefusal = status;
    await expect(backend.attach(disk, {})).rejects.toMatchObject(failure("vm_refused", "is mounted in"));
    const attachments = await backend.list([disk]);
    expect(attachments).toMatchObject([{ deviceId: null, ours: true }]);
    await backend.detach(attachments[0]);
    expect(domain.disks.size).toBe(0);
  });

  test.each([
    ["closed after a detach gave up", false, { online: 0, state: 6 }],
    ["was asked for and still has open", true, { online: 0, state: 5 }],
    ["closed to reload its driver", true, { online: 1, state: 6 }],
  ])("that the guest %s is attached: %s", async (_, attached, keys) => {
    const disk = blockDevice();
    await backend.attach(disk, {});
    domain.diskBackends.set(51776, keys);
    expect(await backend.list([disk])).toMatchObject([{ deviceId: attached ? disk.id : null }]);
  });

  test("from the domain's config is known when QEMU serves it, and is another disk when a driver domain does", async () => {
    const present = [blockDevice({ disk: "sdb" }), blockDevice({ disk: "sdc" })];
    domain.disks.set(51712, "aio:/dev/sdb").set(51776, "/dev/sdc");
    domain.diskBackends.set(51712, { server: "0/backend/qdisk" }).set(51776, { server: "7/backend/vbd" });
    expect(await backend.list(present)).toMatchObject([{ deviceId: present[0].id, ours: false }]);
    await backend.attach(present[1], {});
    expect(attachCommands()).toEqual([expect.stringContaining("vdev=xvdf")]);
  });

  test("that the guest has mounted is taken by force only once it is unplugged", async () => {
    const attachment = await backend.attach(blockDevice(), {});
    domain.mounted = true;
    await expect(backend.detach(attachment)).rejects.toMatchObject(failure("vm_refused", "unmounted"));
    await backend.detach((await backend.list([]))[0]);
    expect(domain.disks.size).toBe(0);
  });
});

describe("the domain", () => {
  test.each(["1", "--help", "two  words 7", "x".repeat(50)])("%s is a name", async (name) => {
    expect(await open(name).list([])).toBeNull();
    const named = xen.create(name);
    await open(name).attach(pciDevice(), {});
    expect([domain.cards.length, named.cards.length]).toEqual([0, 1]);
  });

  test("does not run when it is gone or dying", async () => {
    const attachment = await backend.attach(pciDevice(), {});
    domain.state = "--p--d";
    expect(await backend.list([])).toBeNull();
    xen.destroy(domain);
    await expect(backend.attach(pciDevice(), {})).rejects.toMatchObject(failure("vm_down"));
    await expect(backend.detach(attachment)).resolves.toBeUndefined();
  });

  test("does not run when it ends while it is being read", async () => {
    const listing = backend.list([]);
    xen.destroy(domain);
    expect(await listing).toBeNull();
  });

  test("is left alone until it is built", async () => {
    Object.assign(domain, { state: "--p---", seconds: "0.0", built: false });
    await expect(backend.attach(plug(), {})).rejects.toMatchObject(failure("vm_not_ready"));
    expect(domain.controllers).toEqual([]);
    domain.built = true;
    expect(await backend.list([])).toEqual([]);
  });

  test("may still hold its devices when xl hangs", async () => {
    xen.frozen = true;
    await expect(backend.list([])).rejects.toMatchObject(failure("vm_unresponsive"));
  });

  test("cannot be dom0, nor take an input device", async () => {
    await expect(open("Domain-0").attach(plug(), {})).rejects.toMatchObject(failure("unsupported", "dom0"));
    await expect(backend.attach(evdevDevice(), {})).rejects.toMatchObject(failure("unsupported", "evdev"));
  });

  test("is looked at again when a domain or one of its own devices comes or goes", async () => {
    await backend.list([]);
    const backends = "/local/domain/0/backend";
    for (const path of ["/libxl", "/libxl/1/device/vbd/51776/mode", `${backends}/qusb/11/0/port/1`]) xen.fire(path);
    expect(changed).not.toHaveBeenCalled();
    const paths = ["@releaseDomain", "/libxl/1/device/vbd/51776", "/libxl/1/device/vusb/0/port/2"];
    for (const path of [...paths, `${backends}/qusb/1/0/port/1`, `${backends}/pci/1/0/num_devs`]) xen.fire(path);
    expect(changed).toHaveBeenCalledTimes(5);
  });
});

test("two USB adapters that come back in the other order keep their ports", async () => {
  const attach = (sysName, devnum) => backend.attach(plug({ sysName, devnum }), {});
  const [one, other] = [await attach("8-1", 10), await attach("8-2", 11)];
  await backend.detach(one);
  await backend.detach(other);
  expect((await attach("8-2", 12)).handle).toBe(other.handle);
  expect((await attach("8-1", 13)).handle).toBe(one.handle);
});

test("a running domain whose name differs only in letter case is pointed out", async () => {
  const mistake = (name) => mistakeInAddress({ name: "vm", type: "xen", domain: name });
  expect([await mistake("Work"), await mistake("other")]).toEqual([expect.stringContaining('mean "work"?'), null]);
});

test("a device that is faster than its controller says so", async () => {
  xen.addController(domain, "qusb", 2, 8);
  const caveatAt = async (speed, sysName) =>
    (await backend.attach(plug({ speed, sysName, devnum: speed % 100 }), {})).caveat;
  expect(await caveatAt(480, "1-1")).toBeUndefined();
  expect(await caveatAt(5000, "2-1")).toContain("480 instead of 5000 Mbit/s");
});
