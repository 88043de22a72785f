// The back end against the distribution's QEMU. No host device is used: /dev/zero stands in for a disk.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readdirSync, readlinkSync } from "node:fs";
import { dirname } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { CostlyRefusal } from "../../src/common/failure.ts";
import { openBuses } from "../../src/vmm/hypervisors/qemu/pci.ts";
import { UsbPorts } from "../../src/vmm/hypervisors/qemu/usb-ports.ts";
import { Qmp } from "../../src/vmm/qmp/qmp.ts";
import { blockDevice, evdevDevice, pciDevice, usbDevice } from "../fakes/devices.ts";
import { failure, qemuBackend } from "../support/qemu-backend.ts";

const ROOT_PORT = "-machine q35 -device pcie-root-port,id=rp0,chassis=1";

/** Also gives a second monitor, for the test's own questions. */
async function startQemu(socket, hardware) {
  mkdirSync(dirname(socket), { recursive: true });
  const monitors = [socket, `${socket}.test`].flatMap((path) => ["-qmp", `unix:${path},server=on,wait=off`]);
  const args = `-nodefaults -display none -m 16 -bios qboot.rom ${hardware}`.trim().split(/\s+/);
  const process = spawn("qemu-system-x86_64", [...args, ...monitors], { stdio: "ignore" });
  onTestFinished(() => void process.kill("SIGKILL"));
  await once(process, "spawn");
  const connect = () => Qmp.connect(`${socket}.test`, { greetingMs: 60_000, replyMs: 60_000 }).catch(() => null);
  const qmp = await vi.waitUntil(connect, 60_000);
  await qmp.greeted;
  await qmp.send("query-status");
  const openFiles = () =>
    readdirSync(`/proc/${process.pid}/fd`).map((fd) => readlinkSync(`/proc/${process.pid}/fd/${fd}`));
  return { process, qmp, openFiles };
}

async function withQemu(hardware, timeouts) {
  const setup = qemuBackend(timeouts);
  return { ...setup, ...(await startQemu(setup.socket, hardware)) };
}

async function execute(qmp, command, args?) {
  const reply = await qmp.send(command, args);
  expect(reply.error).toBeUndefined();
  return reply.return;
}

test("a start, a kill that leaves the socket, and a restart are each reported", async () => {
  const { backend, socket, changed } = qemuBackend();
  expect(await backend.list([])).toBeNull();
  for (let run = 0; run < 2; run++) {
    changed.mockClear();
    const { process } = await startQemu(socket, "");
    await expect.poll(() => changed.mock.calls.length).toBeGreaterThan(0);
    expect(await backend.list([])).toEqual([]);
    changed.mockClear();
    process.kill("SIGKILL");
    await expect.poll(() => changed.mock.calls.length).toBeGreaterThan(0);
    expect([await backend.list([]), existsSync(socket)]).toEqual([null, true]);
  }
});

test("a thaw is reported, however often the frozen QEMU was tried", async () => {
  const { backend, process, changed, reopen } = await withQemu("", { greetingMs: 200 });
  process.kill("SIGSTOP");
  for (let attempt = 0; attempt < 5; attempt++) {
    await expect(backend.list([])).rejects.toMatchObject(failure("vm_unresponsive"));
  }
  changed.mockClear();
  process.kill("SIGCONT");
  await expect.poll(() => changed.mock.calls.length).toBe(1);
  await expect.poll(() => reopen().list([])).toEqual([]);
});

test("the socket is shared with another client", async () => {
  const { backend, socket, changed } = await withQemu("", { greetingMs: 1000 });
  await backend.list([]);
  const other = await Qmp.connect(socket, { greetingMs: 60_000, replyMs: 60_000 });
  await other.greeted;
  await expect(backend.list([])).rejects.toMatchObject(failure("vm_unresponsive", "another client"));
  changed.mockClear();
  other.close();
  await expect.poll(() => changed.mock.calls.length).toBe(1);
});

test.each([
  ["-device qemu-xhci", 480, "usb-bus.0", 4],
  ["-device qemu-xhci,id=x,p2=15,p3=15 -device usb-tablet", 480, "x.0", 14],
  ["-device nec-usb-xhci,p2=2,p3=6", 12, "usb-bus.0", 2],
  ["-device qemu-xhci,p2=1,p3=1 -device qemu-xhci,p2=2,p3=2", 480, "usb-bus.1", 3],
  ["-device qemu-xhci,p2=1,p3=1 -device usb-hub,port=1", 12, "usb-bus.0", 8],
  ["-machine q35 -usb", 12, "usb-bus.0", 6],
  ["-machine pc -usb", 12, "usb-bus.0", 2],
  ["-machine microvm,usb=on", 480, "usb-bus.0", 8],
  ["-device usb-ehci,id=e", 480, "e.0", 6],
  ["-device pci-ohci,id=o,num-ports=5", 12, "o.0", 5],
])(
  "with %s, QEMU takes a device of %d Mbit/s in every port that is counted",
  async (hardware, speed, firstBus, count) => {
    const { qmp } = await withQemu(hardware);
    const ports = await UsbPorts.read(qmp);
    const device = usbDevice({ speed });
    expect(ports.choose(device).bus).toBe(firstBus);
    for (let n = 0; n < count; n++) {
      const port = ports.choose(device);
      const keyboard = { driver: "usb-kbd", id: `k${n}`, usb_version: speed === 480 ? 2 : 1 };
      await execute(qmp, "device_add", { ...keyboard, bus: port.bus, port: port.name });
      ports.added(keyboard.id, port);
    }
    for (const view of [ports, await UsbPorts.read(qmp)]) expect(() => view.choose(device)).toThrow("no free USB port");
  },
);

test.each([
  ["-machine microvm", "usb=on in its -machine option"],
  ["-machine microvm,usb=on", "pcie=on in its -machine option"],
  ["-machine microvm,pcie=on -device qemu-xhci,p2=15,p3=15", "start QEMU with -device qemu-xhci"],
])("with %s, the advice for more USB ports is one that the machine can follow", async (hardware, advice) => {
  const { qmp } = await withQemu(hardware);
  expect((await UsbPorts.read(qmp)).advice).toContain(advice);
});

test("QEMU finds the descriptor of a USB node, and no set is left when it is no USB device", async () => {
  const { backend, plug, qmp } = await withQemu("-device qemu-xhci");
  const device = plug(usbDevice());
  const attaching = backend.attach(device, { guestReset: false });
  await expect(attaching).rejects.toMatchObject(
    failure("vm_refused", `failed to open host usb device ${device.node}$`),
  );
  await expect(attaching).rejects.toBeInstanceOf(CostlyRefusal);
  expect((await execute(qmp, "query-fdsets")).flatMap(({ fds }) => fds)).toEqual([]);
  expect(await backend.list([])).toEqual([]);
});

test("a dead entry of the Python tool is removed, and other people's are not listed", async () => {
  const { backend } = await withQemu(
    "-device qemu-xhci -device usb-host,id=usb9999,hostbus=99,hostaddr=99,hostport=9 -device usb-host,vendorid=0xdead",
  );
  const attachments = await backend.list([usbDevice()]);
  expect(attachments).toEqual([{ handle: "usb9999", kind: "usb", deviceId: null, ours: true }]);
  await backend.detach(attachments[0]);
  expect(await backend.list([])).toEqual([]);
});

test("root ports that are taken, nameless or closed to hot-plug are passed over", async () => {
  const { qmp } = await withQemu(`
    ${ROOT_PORT} -device virtio-rng-pci,bus=rp0 -device pcie-root-port,chassis=2
    -device pcie-root-port,id=fixed,chassis=3,hotplug=off -device pcie-root-port,id=free,chassis=4`);
  expect(await openBuses(qmp)).toEqual(["free"]);
});

test("a root port behind an expander is found", async () => {
  const { qmp } = await withQemu("-machine q35 -device pxb-pcie,id=pxb,bus_nr=8 -device pcie-root-port,id=far,bus=pxb");
  expect(await openBuses(qmp)).toEqual(["far"]);
});

test("a disk on the machine's own controller is recognised", async () => {
  const { backend } = await withQemu("-drive format=raw,file=/dev/zero");
  const disk = blockDevice({ node: "/dev/zero" });
  const attachments = await backend.list([disk]);
  expect(attachments).toMatchObject([{ deviceId: disk.id, ours: false }]);
  await expect(backend.detach(attachments[0])).rejects.toMatchObject(failure("unsupported"));
});

test("QEMU understands the requests for a card and an input device", async () => {
  const { backend, plug } = await withQemu(ROOT_PORT);
  const card = plug(pciDevice({ address: "00ff:ff:00.0" }));
  await expect(backend.attach(card, { qemuUseRootBus: true })).rejects.toMatchObject(
    failure("vm_refused", "no such host device"),
  );
  await expect(backend.attach(plug(evdevDevice()), {})).rejects.toMatchObject(failure("vm_refused", "not an evdev"));
});

test.each([
  [ROOT_PORT, true],
  ["-machine pc", false],
])("with %s a disk arrives (read-only: %s), and is closed once the guest lets go", async (hardware, readOnly) => {
  const { backend, plug, qmp, changed, openFiles } = await withQemu(hardware, { releaseMs: 100, recheckMs: 100 });
  const disk = { ...plug(blockDevice()), node: "/dev/zero" };
  const attachment = await backend.attach(disk, { readOnly });
  expect(await execute(qmp, "query-block")).toMatchObject([{ inserted: { drv: "raw", ro: readOnly } }]);
  expect(openFiles()).toContain("/dev/zero");

  // No operating system runs, so nobody answers until a reset completes the removal.
  await expect(backend.detach(attachment)).rejects.toMatchObject(failure("vm_refused", "has not let go"));
  await expect(backend.detach(attachment)).rejects.toMatchObject(failure("vm_refused", "has not let go"));
  expect(await backend.list([disk])).toEqual([attachment]);
  changed.mockClear();
  await execute(qmp, "system_reset");
  await expect.poll(() => changed.mock.calls.length).toBe(1);
  expect(await backend.list([disk])).toEqual([]);
  expect(await execute(qmp, "query-named-block-nodes")).toEqual([]);
  expect(openFiles()).not.toContain("/dev/zero");
});

test("a disk that is asked for while the guest turns its slot on is asked for again", async () => {
  const nativeHotplug = "-global ICH9-LPC.acpi-pci-hotplug-with-bridge-support=off";
  const { backend, plug, qmp } = await withQemu(`${ROOT_PORT},addr=2 ${nativeHotplug}`);
  const disk = { ...plug(blockDevice()), node: "/dev/zero" };
  const attachment = await backend.attach(disk, {});

  // The test plays the guest, through the root port's slot control and status registers.
  const [POWER_ON_BLINKING, POWER_ON, POWER_OFF, BUTTON_PRESSED] = [0x2c0, 0x1c0, 0x7c0, 1];
  const monitor = (line) => execute(qmp, "human-monitor-command", { "command-line": line });
  const setSlot = (control) => monitor(`o /w 0xcfc ${control | (BUTTON_PRESSED << 16)}`);
  const isButtonPressed = async () => (Number((await monitor("i /h 0xcfe")).split("=")[1]) & BUTTON_PRESSED) !== 0;
  await execute(qmp, "stop");
  await monitor("o /w 0xcf8 0x8000106c");
  await setSlot(POWER_ON_BLINKING);

  const { mock, mockRestore } = vi.spyOn(Qmp.prototype, "send");
  onTestFinished(() => mockRestore());
  const detached = backend.detach(attachment);
  await expect.poll(() => JSON.stringify(mock.settledResults)).toContain("guest is busy");
  await monitor(`o /h 0xcfc ${POWER_ON}`);
  await expect.poll(isButtonPressed).toBe(true);
  await setSlot(POWER_OFF);
  await detached;
  expect(await backend.list([disk])).toEqual([]);
});

test("a disk without an id that the VM was started with is recognised", async () => {
  const { backend } = await withQemu("-drive if=none,id=d,format=raw,file=/dev/zero -device virtio-blk-pci,drive=d");
  const disk = blockDevice({ node: "/dev/zero" });
  const handle = "/machine/peripheral-anon/device[0]";
  expect(await backend.list([disk])).toEqual([{ handle, kind: "block", deviceId: disk.id, ours: false }]);
});

test.each(["-incoming defer", "-preconfig"])("a VM started with %s is not ready", async (option) => {
  const setup = qemuBackend();
  await startQemu(setup.socket, option);
  await expect(setup.backend.attach(setup.plug(usbDevice()), {})).rejects.toMatchObject(failure("vm_not_ready"));
});
