import { once } from "node:events";
import { createServer, Socket } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { run } from "../../../src/common/run.ts";
import { ScriptedCloudHypervisor } from "../../fakes/hypervisors/cloud-hypervisor.ts";
import { crosvmProgram, ScriptedCrosvm } from "../../fakes/hypervisors/crosvm.ts";
import { ScriptedLibvirt } from "../../fakes/hypervisors/libvirt.ts";
import { ScriptedQemu } from "../../fakes/hypervisors/qemu.ts";
import { ScriptedXen } from "../../fakes/hypervisors/xen.ts";
import { fakeSystem, PCI, USB } from "../../fakes/system.ts";

vi.mock("../../../src/common/run.ts", { spy: true });
vi.mock("../../../src/vmm/hypervisors/xen/event-feed.ts", () => ({ followEvents: () => () => {} }));

const like = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));
const RUNNING = "^ok vm work: it is running";
const DOWN = "^warning vm work: it is not running";

/** Checks the VM "work", on a machine that has these programs. */
function checker(vm, programs = []) {
  const { findings } = fakeSystem(programs.map((name) => `bin/${name}`));
  return (config) => findings({ vms: [{ name: "work", ...vm }], ...config }, "vm");
}

function script(peer) {
  vi.mocked(run).mockImplementation(peer.run);
  onTestFinished(() => void vi.mocked(run).mockReset());
}

async function qemuWith(hardware, vm = {}) {
  const socket = join(fakeSystem([]).root, "qmp");
  const qemu = await new ScriptedQemu(socket, hardware).start();
  onTestFinished(() => qemu.stop());
  return { qemu, check: checker({ type: "qemu", socket, ...vm }) };
}

test("QEMU's free ports are counted by asking only, and its socket is given back", async () => {
  const { qemu, check } = await qemuWith({
    devices: [{ driver: "usb-host", id: "vhp-old", bus: "xhci.0", port: "2" }],
  });
  expect(await check({ ...USB, ...PCI })).toEqual(like(RUNNING, "^ok.*free USB ports: 3$", "^ok.*PCIe.*: 2$"));
  const changing = qemu.commands.filter(({ execute }) => !/^(qmp_capabilities|query-|qom-(get|list))/.test(execute));
  expect(new Set(changing.map((command) => command.arguments["command-line"]))).toEqual(new Set(["info qtree"]));
  await expect.poll(() => qemu.clients).toEqual([]);
  qemu.stop();
  expect(await check(USB)).toEqual(like(DOWN));
});

test("a frozen VM's fix says what to do", async () => {
  const { check } = await qemuWith({});
  const refuse = vi.spyOn(Socket.prototype, "connect").mockImplementation(function (this: Socket) {
    return this.destroy(Object.assign(new Error("the backlog is full"), { code: "EAGAIN" }));
  });
  onTestFinished(() => refuse.mockRestore());
  expect(await check(USB)).toEqual(like(/^error vm work: .* it is frozen or busy => wait, or restart the VM$/));
});

test("a missing controller is an error only where a rule sends USB devices", async () => {
  const { check } = await qemuWith({ controllers: [], rootPorts: 0 });
  expect(await check(USB)).toEqual(like(RUNNING, "^error.*no USB controller => .*-device qemu-xhci"));
  expect(await check({ usbAuthorization: { enable: true } })).toEqual(like(RUNNING, "^warning.*no USB controller"));
  expect(await check(PCI)).toEqual(like(RUNNING, "^warning.*no free PCIe root port.*-device pcie-root-port"));
});

test("a slow controller and a full one are warnings", async () => {
  const slow = await qemuWith({ controllers: [{ driver: "piix3-usb-uhci", id: "usb" }] });
  expect(await slow.check(USB)).toEqual(like(RUNNING, "ports: 2$", "^warning.*12 Mbit/s at most"));
  const full = await qemuWith({
    controllers: [{ driver: "qemu-xhci", id: "xhci", p2: 1, p3: 1 }],
    devices: [{ driver: "usb-kbd", id: "kbd", bus: "xhci.0", port: "1" }],
  });
  expect(await full.check(USB)).toEqual(like(RUNNING, "^warning.*no free USB port"));
});

test("a socket that does not speak QMP gets the option that would", async () => {
  const { qemu, check } = await qemuWith({ greeting: "QEMU 7.2 monitor\r\n" });
  expect(await check(USB)).toEqual(like("^error.*does not speak QMP => start QEMU with -qmp unix:"));
  expect(await check({})).toEqual(like("^warning.*does not speak QMP"));
  await expect.poll(() => qemu.clients).toEqual([]);
});

test("a VM on USB/IP needs its agent instead of a controller", async () => {
  const vsockSocket = join(fakeSystem([]).root, "vsock");
  const { check } = await qemuWith({ controllers: [] }, { usbip: true, vsockSocket });
  expect(await check(USB)).toEqual(like(RUNNING, '^warning.*agent in work is not up.* => run "vhotplug guest"'));
  const relay = createServer((socket) => socket.once("data", () => socket.end("OK 1\n"))).listen(vsockSocket);
  onTestFinished(() => void relay.close());
  await once(relay, "listening");
  expect(await check(USB)).toEqual(like(RUNNING, "^ok.*agent listens"));
});

test("a VM on USB/IP whose cid is not the hypervisor's is an error", async () => {
  const devices = [{ driver: "vhost-vsock-pci", id: "vsock", "guest-cid": 5 }];
  const { check } = await qemuWith({ devices }, { usbip: true, cid: 4 });
  expect(await check(USB)).toEqual(like(RUNNING, '^error.*its CID is 5 and not 4 => set "cid: 5"'));
});

test("libvirt's free ports come from the live domain", async () => {
  const libvirt = new ScriptedLibvirt();
  const domain = libvirt.define("guest", [
    "<controller type='usb' model='qemu-xhci' ports='15'><address type='pci' bus='0x01'/></controller>",
    "<input type='tablet' bus='usb'><address type='usb' bus='0' port='1'/></input>",
    ...[1, 2].map((index) => `<controller type='pci' index='${index}' model='pcie-root-port'/>`),
  ]);
  const check = checker({ type: "libvirt", domain: "guest", uri: libvirt.uri });
  expect(await check(USB)).toEqual(like(DOWN));
  libvirt.start(domain);
  expect(await check({ ...USB, ...PCI })).toEqual(like(RUNNING, "USB ports: 14$", "PCIe.*: 1$"));
  domain.devices = ["<controller type='usb' model='none'/>"];
  expect(await check(USB)).toEqual(like(RUNNING, "^error.*no USB controller => .*virsh edit"));
  libvirt.down();
  expect(await check(USB)).toEqual(like("^error vm work: libvirt does not answer"));
});

test("a Xen guest that ignores its controller is told the driver", async () => {
  const xen = new ScriptedXen();
  script(xen);
  const check = checker({ type: "xen", domain: "guest" }, [
    "xl",
    "xenstore-ls",
    "xenstore-write",
    "xenstore-rm",
    "xenstore-watch",
  ]);
  expect(await check(USB)).toEqual(like(DOWN));
  xen.addController(xen.create("guest"), "qusb", 2, 8).state = 2;
  expect(await check(USB)).toEqual(like(RUNNING, "USB ports: 8", "^warning.*xen-hcd"));
});

test("cloud-hypervisor is asked whether its VM runs", async () => {
  const peer = new ScriptedCloudHypervisor();
  onTestFinished(() => peer.close());
  const check = checker({ type: "cloud-hypervisor", socket: peer.socket });
  expect(await check(PCI)).toEqual(like(DOWN));
  await peer.start();
  expect(await check(PCI)).toEqual(like(RUNNING));
});

test("crosvm is asked for its USB controller", async () => {
  const peer = new ScriptedCrosvm();
  onTestFinished(() => peer.close());
  const check = checker({ type: "crosvm", socket: peer.socket });
  const config = { ...USB, general: { crosvm: crosvmProgram } };
  expect(await check(config)).toEqual(like(DOWN));
  await peer.start();
  expect(await check(config)).toEqual(like(RUNNING, "^ok.*ports in use: 0$"));
  await peer.restart({}, ["--no-usb"]);
  expect(await check(config)).toEqual(like(RUNNING, "^error.*no USB controller => .*--no-usb"));
});
