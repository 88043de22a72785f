// The host's side against a scripted guest behind a Unix socket, with files in place of usbip-host.

import { mkdirSync, readFileSync, readSync, renameSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { expect, onTestFinished, test, vi } from "vitest";
import { keyOf } from "../../../../src/vmm/registry.ts";
import { UsbipBackend } from "../../../../src/vmm/usbip/backend.ts";
import { scratchFolder, withFiles } from "../../../fakes/device-files.ts";
import { pciDevice, usbDevice } from "../../../fakes/devices.ts";
import { memoryJournals, memoryLog } from "../../../fakes/memory.ts";

const FIRST_PACKET = "\0\0\0\x01";

async function setUp({ answerMs = 10_000, hasPortState = true } = {}) {
  const root = scratchFolder();
  const vsockSocket = join(root, "vsock");
  const device = withFiles(usbDevice({ speed: 12 }), root);
  const file = (name) => join(device.sysPath, name);
  const stub = {
    unread: "",
    status: () => readFileSync(file("usbip_status"), "utf8"),
    setStatus(status) {
      writeFileSync(file("new"), status);
      renameSync(file("new"), file("usbip_status"));
    },
  };
  stub.setStatus("1");
  mkdirSync(file("port"));
  if (hasPortState) writeFileSync(file("port/state"), "configured");
  kernel.stub = stub;

  const guest = { heard: [], CONNECT: "OK 1073741824\n", import: `ready\n${FIRST_PACKET}`, find: "present\n" };
  const server = createServer((socket) => {
    socket.on("error", () => {});
    createInterface(socket)
      .on("error", () => {})
      .on("line", (line) => {
        guest.heard.push(line);
        const answer = guest[line.match(/CONNECT|import|find/)[0]];
        if (answer === null) socket.destroy();
        else socket.write(answer);
      });
  });
  await new Promise((resolve) => server.listen(vsockSocket, resolve));
  onTestFinished(() => void server.close());

  const hypervisor = {
    vsock: vi.fn(async () => ({ socket: vsockSocket })),
    list: vi.fn(async () => []),
    attach: vi.fn(),
    detach: vi.fn(),
    close() {},
  };
  const changed = vi.fn();
  const openJournal = memoryJournals();
  const open = (more = {}) => {
    const vm = { name: "vm", type: "cloud-hypervisor", socket: "/api", usbip: true, vsockSocket, ...more };
    const context = { vm, general: { usbipPort: 3240 }, log: memoryLog(), openJournal, changed };
    const backend = new UsbipBackend(hypervisor, context, keyOf, { answerMs, arrivalMs: 50 });
    onTestFinished(() => backend.close());
    return backend;
  };
  return { device, stub, guest, hypervisor, changed, openJournal, open, backend: open() };
}

const kernel = vi.hoisted(() => ({ stub: null }));

// usbip-host acts within the write, which no file can.
vi.mock("../../../../src/linux/sysfs.ts", async (original) => ({
  ...(await original()),
  async writeAttribute(sysPath, name, value) {
    expect(name).toBe("usbip_sockfd");
    const { stub } = kernel;
    expect(readFileSync(join(sysPath, "usbip_status"), "utf8")).toBe(value === "-1" ? "2" : "1");
    const bytes = Buffer.alloc(100);
    if (value !== "-1") stub.unread = bytes.toString("latin1", 0, readSync(Number(value), bytes));
    stub.setStatus(value === "-1" ? "1" : "2");
  },
}));

const liveIds = async (backend) => (await backend.list([])).map(({ deviceId }) => deviceId);

test("the kernel gets the socket with the guest's first packet unread, and the guest confirms", async () => {
  const { backend, device, guest, stub } = await setUp();
  const attachment = await backend.attach(device, {});
  const devid = device.bus * 65536 + device.devnum;
  expect(guest.heard).toEqual([
    ...["CONNECT 3240", `vhotplug-usbip 1 import ${devid} 12`],
    ...["CONNECT 3240", `vhotplug-usbip 1 find ${devid}`],
  ]);
  expect([stub.unread, await backend.list([device])]).toEqual([FIRST_PACKET, [attachment]]);
  await backend.detach(attachment);
  expect([stub.status(), await backend.list([device])]).toEqual(["1", []]);
});

test("other kinds, and what the hypervisor holds already, are the hypervisor's", async () => {
  const { backend, hypervisor, guest } = await setUp();
  const [card, attachment] = [pciDevice(), { handle: "usb-1", kind: "usb" }];
  hypervisor.list.mockResolvedValue([attachment]);
  await backend.attach(card, {});
  await backend.detach((await backend.list([]))[0], { waitForGuest: false });
  expect([hypervisor.attach.mock.calls, hypervisor.detach.mock.calls]).toEqual([
    [[card, {}]],
    [[attachment, { waitForGuest: false }]],
  ]);
  expect(guest.heard).toEqual([]);
});

test.each([
  [{ CONNECT: null }, "vm_not_ready", 'run "vhotplug guest"'],
  [{ CONNECT: '{"QMP": {}}\n' }, "vm_refused", "check vsockSocket"],
  [{ import: null }, "vm_not_ready", "closed"],
  [{ import: "no-port\n" }, "no_free_port", "no free port"],
  [{ import: "no-driver\n" }, "vm_not_ready", "modprobe vhci-hcd"],
  [{ import: "bad-version\n" }, "unsupported", "version 1"],
  [{ import: "not-host\n" }, "unsupported", "VHOTPLUG_GUEST_ACCEPT"],
  [{ import: "present\n" }, "vm_refused", "unknown answer"],
  [{ import: "x".repeat(100) }, "vm_refused", "longer than 64 bytes"],
  [{ find: "absent\n" }, "vm_refused", "dropped"],
  [{ find: "pending\n" }, "vm_refused", "does not enumerate"],
  [{ find: null }, "vm_not_ready", "closed"],
])("a guest that answers %j is left with nothing", async (answers, code, words) => {
  const { backend, device, guest, stub } = await setUp();
  Object.assign(guest, answers);
  await expect(backend.attach(device, {})).rejects.toMatchObject({ code, message: expect.stringContaining(words) });
  expect([stub.status(), await backend.list([device])]).toEqual(["1", []]);
});

test("an agent that says nothing is unresponsive, and a missing socket is a guest that is not up", async () => {
  const { backend, device, guest, hypervisor, open } = await setUp({ answerMs: 300 });
  hypervisor.vsock.mockResolvedValue({});
  guest.import = "";
  await expect(backend.attach(device, {})).rejects.toMatchObject({ code: "vm_unresponsive" });
  const elsewhere = open({ vsockSocket: join(scratchFolder(), "missing") });
  await expect(elsewhere.attach(device, {})).rejects.toMatchObject({ code: "vm_not_ready" });
});

test("a later daemon finds the export under the VM's new name, and no other VM gets or ends it", async () => {
  const { backend, device, open, stub } = await setUp();
  await backend.attach(device, {});
  backend.close();
  const other = open({ socket: "/other" });
  await expect(other.attach(device, {})).rejects.toMatchObject({ code: "in_use" });
  expect([await liveIds(open({ name: "renamed" })), await liveIds(other)]).toEqual([[device.id], []]);
  expect(stub.status()).toBe("2");
});

test("an export stays the VM's when its address is respelt, also one that version 2 noted", async () => {
  const { open, openJournal, device } = await setUp();
  const domain = { type: "libvirt", socket: undefined, domain: "work" };
  await open(domain).attach(device, {});
  expect(await liveIds(open({ ...domain, uri: "qemu:///system" }))).toEqual([device.id]);
  openJournal("usbip-exports").set(device.id, { owner: '["libvirt",null,"qemu:///system","work"]', device });
  expect(await liveIds(open(domain))).toEqual([device.id]);
});

// No test here may use the machine's own vsock.
vi.mock("../../../../src/linux/sockets/vsock.ts", async (original) => ({
  ...(await original()),
  connectVsock: vi.fn(),
}));

test.each([
  [{ cid: 4, vsockSocket: undefined }, { cid: 5 }, 'its CID is 5 and not 4; set "cid: 5"'],
  [{ cid: 4, vsockSocket: undefined }, {}, "give it a vsock device"],
  [{ cid: 4, vsockSocket: undefined }, { socket: "/" }, "set vsockSocket"],
  [{}, { socket: "/" }, "is not its vsock socket"],
  [{}, { socket: null }, "is not its vsock socket"],
])("nothing is sent to %j when the hypervisor says %j", async (address, vsock, words) => {
  const { open, device, hypervisor, guest, stub } = await setUp();
  hypervisor.vsock.mockResolvedValue(vsock);
  const refusal = { code: "unsupported", message: expect.stringContaining(words) };
  await expect(open(address).attach(device, {})).rejects.toMatchObject(refusal);
  expect([guest.heard, stub.status()]).toEqual([[], "1"]);
});

test("nothing is sent to an address that passes to another VM during the handshake", async () => {
  const { backend, device, hypervisor, stub } = await setUp();
  hypervisor.vsock.mockResolvedValueOnce({}).mockResolvedValue({ socket: "/" });
  await expect(backend.attach(device, {})).rejects.toMatchObject({ code: "unsupported" });
  expect([stub.unread, stub.status()]).toEqual(["", "1"]);
});

test("a later daemon ends an export that went to another VM, and keeps one that it cannot check", async () => {
  const { backend, open, device, hypervisor, stub } = await setUp();
  await backend.attach(device, {});
  backend.close();
  hypervisor.vsock.mockRejectedValue(new Error("no answer"));
  expect(await liveIds(open())).toEqual([device.id]);
  hypervisor.vsock.mockResolvedValue({ socket: "/" });
  expect([await liveIds(open()), stub.status()]).toEqual([[], "1"]);
});

test("a VM that is down loses its connections", async () => {
  const { backend, device, hypervisor, stub } = await setUp();
  await backend.attach(device, {});
  hypervisor.list.mockResolvedValue(null);
  expect([await backend.list([device]), stub.status()]).toEqual([null, "1"]);
});

test("a lost connection is noticed by polling where the port announces nothing", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => void vi.useRealTimers());
  const { backend, device, stub, changed } = await setUp({ hasPortState: false });
  await backend.attach(device, {});
  stub.setStatus("1");
  vi.advanceTimersToNextTimer();
  expect([changed.mock.calls.length, vi.getTimerCount(), await liveIds(backend)]).toEqual([1, 0, [null]]);
});

test("a rebooted guest's connection is dead once its agent is back to say so, and not before", async () => {
  const { backend, device, guest, stub, changed } = await setUp();
  await backend.attach(device, {});
  Object.assign(guest, { heard: [], CONNECT: null, find: "absent\n" });
  expect(await liveIds(backend)).toEqual([device.id]);
  await expect.poll(() => guest.heard).not.toEqual([]);
  expect(await liveIds(backend)).toEqual([device.id]);
  guest.CONNECT = "OK 1\n";
  await expect.poll(() => changed.mock.calls.length).toBe(1);
  const [attachment] = await backend.list([device]);
  await backend.detach(attachment);
  expect([attachment.deviceId, stub.status()]).toEqual([null, "1"]);
});

test("a QEMU guest's reboot is found unasked, by a timer that runs only while it has a device", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => void vi.useRealTimers());
  const { backend, hypervisor, device, guest, changed } = await setUp();
  hypervisor.rebootsUnnoticed = true;
  const attachment = await backend.attach(device, {});
  guest.find = "absent\n";
  vi.advanceTimersToNextTimer();
  await new Promise((resolve) => changed.mockImplementation(resolve));
  await backend.detach(attachment);
  expect(vi.getTimerCount()).toBe(0);
});
