import { closeSync, mkdirSync, renameSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { peerCredentials } from "../../../../src/linux/sockets/peer.ts";
import { usbDevice } from "../../../fakes/devices.ts";
import { ScriptedQemu } from "../../../fakes/hypervisors/qemu.ts";
import { failure, qemuBackend, scriptedQemuBackend } from "../../../support/qemu-backend.ts";
import { bindUnix, SOCK_STREAM } from "../../../support/unix-socket.ts";

vi.mock("../../../../src/linux/sockets/peer.ts", { spy: true });

const impatient = { greetingMs: 100, replyMs: 100 };

test("a VM without a socket is down", async () => {
  const { backend, plug } = qemuBackend();
  expect(await backend.list([])).toBeNull();
  await expect(backend.attach(plug(usbDevice()), {})).rejects.toMatchObject(failure("vm_down"));
  await expect(backend.detach({ handle: "gone", kind: "usb" })).resolves.toBeUndefined();
});

test("a socket that does not listen yet is looked at again", async () => {
  const { backend, socket, changed } = qemuBackend();
  mkdirSync(dirname(socket));
  const fd = bindUnix(socket, SOCK_STREAM);
  onTestFinished(() => closeSync(fd));
  await expect.poll(() => changed.mock.calls.length).toBe(1);
  expect(await backend.list([])).toBeNull();
  await expect.poll(() => changed.mock.calls.length).toBe(2);
});

test("a socket that refused is not looked at again once a VM has answered on it", async () => {
  const { backend, socket, changed } = qemuBackend();
  mkdirSync(dirname(socket));
  closeSync(bindUnix(socket, SOCK_STREAM));
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  expect(await backend.list([])).toBeNull();

  rmSync(socket);
  const qemu = new ScriptedQemu(socket);
  onTestFinished(() => qemu.stop());
  await qemu.start();
  expect(await backend.list([])).toEqual([]);
  changed.mockClear();
  vi.runOnlyPendingTimers();
  expect(changed).not.toHaveBeenCalled();
});

test("the socket is left free once the work is done", async () => {
  const { backend, qemu, plug } = await scriptedQemuBackend();
  await backend.attach(plug(usbDevice()), {});
  await expect.poll(() => qemu.clients.length).toBe(0);
});

test("a VM that still runs is not called down because its socket is gone", async () => {
  const { backend, qemu, socket } = await scriptedQemuBackend();
  await backend.list([]);
  renameSync(socket, `${socket}.moved`);
  await expect.poll(() => qemu.clients.length).toBe(0);
  await expect(backend.list([])).rejects.toMatchObject(failure("vm_unresponsive", "socket .* was deleted"));
  qemu.stop();
  expect(await backend.list([])).toBeNull();
});

test.each([
  ["has ended", 2 ** 22 + 1],
  ["cannot be seen", 0],
])("a socket works when the process that listened on it %s", async (_name, pid) => {
  vi.mocked(peerCredentials).mockReturnValue({ pid, uid: 0, gid: 0 });
  onTestFinished(() => void vi.mocked(peerCredentials).mockReset());
  const { backend, changed } = await scriptedQemuBackend();
  for (let call = 0; call < 3; call++) expect(await backend.list([])).toEqual([]);
  expect(changed.mock.calls.length).toBeLessThan(2);
});

test("a frozen VM is sent nothing, and its thaw is reported", async () => {
  const { backend, qemu, plug, changed } = await scriptedQemuBackend({}, impatient);
  qemu.freeze();
  await expect(backend.attach(plug(usbDevice()), {})).rejects.toMatchObject(failure("vm_unresponsive", "own -qmp"));
  qemu.thaw();
  await expect.poll(() => changed.mock.calls.length).toBe(1);
  await expect.poll(() => qemu.clients.length).toBe(0);
  expect(qemu.sent("device_add")).toEqual([]);
});

test("an attach that ends after its timeout is reported and listed", async () => {
  const { backend, qemu, plug, changed, reopen } = await scriptedQemuBackend({}, { replyMs: 300 });
  const device = plug(usbDevice());
  qemu.overrides.device_add = (_args, usual) => {
    qemu.freeze();
    return usual();
  };
  await expect(backend.attach(device, {})).rejects.toMatchObject(failure("vm_unresponsive"));
  qemu.thaw();
  await expect.poll(() => changed.mock.calls.length).toBe(1);
  expect(qemu.machine.fdsets.size).toBe(0);
  expect(await reopen().list([device])).toMatchObject([{ deviceId: device.id }]);
});

test("a VM that dies in the middle of a call is down", async () => {
  const { backend, qemu, plug } = await scriptedQemuBackend();
  qemu.overrides.device_add = () => qemu.stop();
  await expect(backend.attach(plug(usbDevice()), {})).rejects.toMatchObject(failure("vm_down"));
});

test("events and a reply that was meant for an earlier client are passed over", async () => {
  const { backend, qemu } = await scriptedQemuBackend();
  qemu.overrides["qom-list"] = (_args, usual) => {
    qemu.send({ event: "RTC_CHANGE" });
    qemu.send({ error: { class: "GenericError", desc: "late" }, id: -1 });
    return usual();
  };
  expect(await backend.list([])).toEqual([]);
});

test("a reply without an id that an earlier client left behind is passed over", async () => {
  const { backend, qemu } = await scriptedQemuBackend();
  qemu.overrides.qmp_capabilities = () => qemu.send({ error: { class: "GenericError", desc: "late" } });
  expect(await backend.list([])).toEqual([]);
  expect(qemu.sent("qom-list")).toHaveLength(2);
});

test.each([
  [
    "a human monitor",
    "QEMU 7.2.22 monitor - type 'help' for more information\r\n(qemu) ",
    "does not speak QMP.*-qmp unix:",
  ],
  ["a bare value", "null\n", "does not speak QMP"],
  ["an endless line", "x".repeat(9 << 20), "over 8 MiB"],
])("%s is refused", async (_name, greeting, message) => {
  const { backend } = await scriptedQemuBackend({ greeting });
  await expect(backend.list([])).rejects.toMatchObject(failure("vm_refused", message));
});

test("an answer of the wrong shape is not taken for an empty VM", async () => {
  const { backend, qemu } = await scriptedQemuBackend();
  qemu.overrides["qom-list"] = () => "nothing";
  await expect(backend.list([])).rejects.toMatchObject(failure("vm_refused", "does not list"));
});

test("a VM that is loading its state gets no device", async () => {
  const { backend, qemu, plug } = await scriptedQemuBackend();
  qemu.machine.status = "inmigrate";
  await expect(backend.attach(plug(usbDevice()), {})).rejects.toMatchObject(failure("vm_not_ready"));
  expect(qemu.sent("device_add")).toEqual([]);
});
