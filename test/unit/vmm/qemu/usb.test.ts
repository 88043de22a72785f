import { readdirSync, readlinkSync, writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { removeFiles } from "../../../fakes/device-files.ts";
import { usbDevice } from "../../../fakes/devices.ts";
import { refuse } from "../../../fakes/hypervisors/qemu-machine.ts";
import { failure, scriptedQemuBackend } from "../../../support/qemu-backend.ts";

const fast = () => usbDevice({ speed: 480 });

function isOpen(path) {
  return readdirSync("/proc/self/fd").some((fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`) === path;
    } catch {
      return false;
    }
  });
}

describe("attaching", () => {
  test("passes the descriptor, names the port and leaves nothing open", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    const device = plug(usbDevice());
    const handle = `vhp-${device.id}`;
    expect(await backend.attach(device, { guestReset: false })).toEqual({
      handle,
      kind: "usb",
      deviceId: device.id,
      ours: true,
    });
    const hostdevice = expect.stringMatching(/^\/dev\/fdset\/\d+$/);
    expect(qemu.sent("device_add")).toEqual([
      { driver: "usb-host", id: handle, bus: "xhci.0", port: "1", hostdevice, "guest-reset": false },
    ]);
    expect(qemu.machine.holds()).toEqual([device.node]);
    await expect.poll(() => isOpen(device.node)).toBe(false);
  });

  test("asks nothing first once the VM has been listed", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    await backend.list([]);
    await expect.poll(() => qemu.clients.length).toBe(0);
    qemu.commands.length = 0;
    await backend.attach(plug(usbDevice()), {});
    const sent = qemu.commands.map(({ execute }) => execute);
    expect(sent).toEqual(["qmp_capabilities", "add-fd", "device_add", "qom-get", "remove-fd"]);
  });

  test("falls back to the node's path, then to its numbers", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    const [first, second] = [plug(usbDevice()), plug(usbDevice())];
    qemu.overrides["add-fd"] = () => refuse("No file descriptor supplied via SCM_RIGHTS");
    await backend.attach(first, {});
    qemu.overrides.device_add = (args, usual) =>
      args.hostdevice ? refuse("Property 'usb-host.hostdevice' not found") : usual();
    await backend.attach(second, {});
    expect(qemu.machine.holds()).toEqual([first.node, `${second.bus}:${second.devnum}`]);
  });

  test("never passes a node that is not this device's", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    const [replaced, misnumbered] = [plug(usbDevice()), plug(usbDevice())];
    removeFiles(replaced);
    await expect(backend.attach({ ...replaced, node: misnumbered.node }, {})).rejects.toMatchObject(
      failure("device_gone"),
    );
    writeFileSync(`${misnumbered.sysPath}/dev`, "189:7\n");
    await expect(backend.attach(misnumbered, {})).rejects.toMatchObject(failure("host_error", "not device 189:7"));
    expect(qemu.sent("add-fd")).toEqual([]);
  });

  test("does not pass a device that was unplugged while QEMU was busy", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    const device = plug(usbDevice());
    // QEMU is asked for its ports once the node is open.
    qemu.overrides["human-monitor-command"] = (_args, usual) => {
      removeFiles(device);
      return usual();
    };
    await expect(backend.attach(device, {})).rejects.toMatchObject(failure("device_gone"));
    expect(qemu.sent("add-fd")).toEqual([]);
  });

  test("takes back an entry that did not arrive", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    qemu.overrides["qom-get"] = ({ property }, usual) => (property === "attached" ? false : usual());
    await expect(backend.attach(plug(usbDevice()), {})).rejects.toMatchObject(failure("vm_refused", "did not plug"));
    expect(qemu.machine.holds()).toEqual([]);
  });

  test("passes on a refusal, without trying another way or leaving a descriptor", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    qemu.overrides.device_add = () => refuse("failed to open host usb device");
    await expect(backend.attach(plug(usbDevice()), {})).rejects.toMatchObject(failure("vm_refused", "failed to open"));
    expect([qemu.sent("device_add").length, qemu.machine.fdsets.size]).toEqual([1, 0]);
  });
});

describe("ports", () => {
  test("all four are used, a fifth device names the option, and a freed one is used again", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    const attachments = [];
    for (let count = 0; count < 4; count++) attachments.push(await backend.attach(plug(fast()), {}));
    await expect(backend.attach(plug(fast()), {})).rejects.toMatchObject(failure("no_free_port", "p2=15,p3=15"));
    await backend.detach(attachments[1]);
    await backend.attach(plug(fast()), {});
    expect(qemu.sent("device_add").map(({ port }) => port)).toEqual(["1", "2", "3", "4", "2"]);
  });

  test("a check counts them for all of its devices, and takes none", async () => {
    const { backend, plug } = await scriptedQemuBackend();
    await backend.attach(plug(fast()), {});
    const check = (length) => () => backend.checkAttach(Array.from({ length }, fast));
    expect(check(4)).toThrow("no free USB port");
    expect(check(3)).not.toThrow();
  });

  test("a VM without a controller names the option, and works once it has one", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend({ controllers: [] });
    const device = plug(usbDevice());
    await expect(backend.attach(device, {})).rejects.toMatchObject(failure("unsupported", "-device qemu-xhci"));
    qemu.machine.controllers.push({ driver: "qemu-xhci", id: "late", p2: 1, p3: 1 });
    await backend.attach(device, {});
    expect(qemu.machine.holds()).toEqual([device.node]);
  });

  test("one that somebody else has taken meanwhile is passed over", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    await backend.list([]);
    qemu.machine.devices.set("tablet", { driver: "usb-tablet", id: "tablet", bus: "xhci.0", port: "1" });
    await backend.attach(plug(usbDevice()), {});
    expect(qemu.sent("device_add").at(-1).port).toBe("2");
  });

  test("SuperSpeed ones are kept for the devices that need them", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend({
      controllers: [{ driver: "qemu-xhci", id: "xhci", p2: 3, p3: 1 }],
    });
    for (const speed of [12, 480, 5000]) await backend.attach(plug(usbDevice({ speed })), {});
    expect(qemu.sent("device_add").map(({ port }) => port)).toEqual(["2", "3", "1"]);
  });

  test("a hub takes slow devices only", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend({
      controllers: [{ driver: "qemu-xhci", id: "xhci", p2: 1, p3: 1 }],
      devices: [{ driver: "usb-hub", id: "hub", bus: "xhci.0", port: "1" }],
    });
    await expect(backend.attach(plug(fast()), {})).rejects.toMatchObject(failure("no_free_port"));
    expect(await backend.attach(plug(usbDevice()), {})).not.toHaveProperty("caveat");
    expect(qemu.sent("device_add")).toMatchObject([{ port: "1.1" }]);
  });

  test("a slower controller comes with a caveat, or with the option if QEMU will not have it", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend({ controllers: [{ driver: "usb-ehci", id: "ehci" }] });
    const { caveat } = await backend.attach(plug(usbDevice({ speed: 5000 })), {});
    expect(caveat).toMatch(/480 instead of 5000 Mbit.*qemu-xhci/);
    await expect(backend.attach(plug(usbDevice({ speed: 12 })), {})).rejects.toMatchObject(failure("no_free_port"));
    qemu.overrides.device_add = () => refuse("failed to open host usb device");
    await expect(backend.attach(plug(usbDevice({ speed: 5000 })), {})).rejects.toMatchObject(
      failure("unsupported", "qemu-xhci"),
    );
  });

  test("a QEMU that hides them chooses by itself, and the risk is named", async () => {
    const { backend, qemu, plug } = await scriptedQemuBackend();
    qemu.overrides["human-monitor-command"] = () => refuse("not found", "CommandNotFound");
    expect((await backend.attach(plug(fast()), {})).caveat).toMatch(/may be behind/);
    expect(qemu.sent("device_add")[0]).not.toHaveProperty("port");
  });
});

describe("listing", () => {
  const usbHost = (id, properties) => ({ driver: "usb-host", id, bus: "xhci.0", port: "1", ...properties });

  test("a later daemon tells live entries from dead ones", async () => {
    const { backend, qemu, plug, reopen } = await scriptedQemuBackend();
    const [live, unplugged, lost] = [plug(usbDevice()), plug(usbDevice()), plug(usbDevice())];
    for (const device of [live, unplugged, lost]) await backend.attach(device, {});
    qemu.machine.devices.get(`vhp-${lost.id}`).attached = false;
    const attachments = await reopen().list([live, lost]);
    expect(attachments.map(({ deviceId, ours }) => [deviceId, ours])).toEqual([
      [live.id, true],
      [null, true],
      [null, true],
    ]);
  });

  test("the Python tool's entries are ours, and a slow hub of its time is named", async () => {
    const device = usbDevice({ speed: 480, bus: 3, devnum: 12 });
    const { backend } = await scriptedQemuBackend({
      devices: [
        { driver: "usb-hub", id: "hub", bus: "xhci.0", port: "4" },
        usbHost("usb312", { hostbus: 3, hostaddr: 12, port: "4.1" }),
        usbHost("usb37", { hostbus: 3, hostaddr: 7 }),
      ],
    });
    expect(await backend.list([device])).toEqual([
      { handle: "usb312", kind: "usb", deviceId: device.id, ours: true, caveat: expect.stringContaining("hub") },
      { handle: "usb37", kind: "usb", deviceId: null, ours: true },
    ]);
  });

  test("other people's entries show only when they hold a present device", async () => {
    const [byPort, byIds] = [usbDevice({ sysName: "1-2.3" }), usbDevice({ vendorId: "1050" })];
    const { backend } = await scriptedQemuBackend({
      devices: [
        usbHost("port", { hostbus: 1, hostport: "2.3" }),
        usbHost("ids", { vendorid: 0x1050 }),
        usbHost("usb1", { hostbus: 9, hostaddr: 9 }),
        usbHost("waiting", { vendorid: 0x046d, attached: false }),
      ],
    });
    expect(await backend.list([byPort, byIds, usbDevice()])).toEqual([
      { handle: "port", kind: "usb", deviceId: byPort.id, ours: false },
      { handle: "ids", kind: "usb", deviceId: byIds.id, ours: false },
    ]);
  });

  test("descriptor sets that a crash left are removed, and the user's stay", async () => {
    const { backend, qemu } = await scriptedQemuBackend();
    qemu.overrides["query-fdsets"] = () => [
      { "fdset-id": 1, fds: [{ fd: 20, opaque: "disk" }] },
      { "fdset-id": 2, fds: [{ fd: 21, opaque: "vhotplug" }] },
    ];
    await backend.list([]);
    expect(qemu.sent("remove-fd")).toEqual([{ "fdset-id": 2 }]);
  });
});

describe("a device keeps its guest port", () => {
  /** Plugs each list of devices in its order, with a restart of the daemon between the lists. */
  async function portsFor(...rounds) {
    const { qemu, plug, reopen } = await scriptedQemuBackend();
    for (const round of rounds) {
      const backend = reopen();
      const attachments = [];
      for (const facts of round) attachments.push(await backend.attach(plug(usbDevice(facts)), {}));
      for (const attachment of attachments) await backend.detach(attachment);
      backend.close();
    }
    return qemu.sent("device_add").map(({ port }) => port);
  }

  test.each([null, "0001"])("by its socket, among twins with the serial number %s", async (serial) => {
    const [one, other] = ["1-1", "1-2"].map((sysName) => ({ sysName, serial }));
    expect(await portsFor([one, other], [other, one])).toEqual(["1", "2", "2", "1"]);
  });

  test("by its serial number, in any socket", async () => {
    const at = (sysName, serial) => ({ sysName, serial });
    const ports = await portsFor([at("1-1", "A"), at("1-2", "B")], [at("1-1", "B"), at("1-2", "A")]);
    expect(ports).toEqual(["1", "2", "2", "1"]);
  });

  test("until a new device finds no other", async () => {
    expect(await portsFor(...[..."ABCDE"].map((serial) => [{ serial }]))).toEqual(["1", "2", "3", "4", "1"]);
  });
});
