import { expect, test } from "vitest";
import { useLab, waitFor } from "./harness/index.ts";
import {
  configWith,
  expectState,
  expectToType,
  expectUsb,
  KEYBOARDS,
  MICE,
  qemuVms,
  renumbered,
  statusOf,
} from "./qemu-usb.ts";
import { SharedDaemon } from "./shared-daemon.ts";

const lab = useLab({ shared: true });
const shared = new SharedDaemon(lab);

test("a key pressed on a hot-plugged keyboard is read in a guest whose QEMU may not open the node", async () => {
  const guest = await shared.startGuest("vm", { user: "nobody" });
  await shared.configure(configWith([{ targetVm: "vm", allow: [KEYBOARDS] }]));
  const keyboard = await shared.plugUsb("kbd");
  expect((await lab.exec(["test", "-w", keyboard.node], { user: "nobody" })).code).toBe(1);
  await expectToType(lab, guest);
  expect(await guest.qmp("query-fdsets")).toSatisfy((sets) => sets.every(({ fds }) => fds.length === 0));

  await keyboard.unplug();
  await expectUsb(guest);
  await expect.poll(() => guest.run("cat /proc/bus/input/devices")).not.toContain("USB Keyboard");
});

/** Tampers with QEMU's system calls on this device's node, until QEMU or the returned process ends. */
async function injectFault(vm, device, fault) {
  const trace = await lab.spawn(["strace", "-f", "-p", String(vm.pid), "-P", device.node, "-e", `inject=${fault}`]);
  await waitFor("strace to attach", () => trace.output.stderr.includes("attached"));
  return trace;
}

test("a device that is unplugged while QEMU takes it leaves no entry, and the next one gets its port", async () => {
  const vm = await shared.startVm("vm", { usbPorts: 1 });
  await shared.configure(configWith([{ targetVm: "vm", allow: [MICE] }]));
  const pulled = await shared.plugUsb("kbd");
  // Stops QEMU at its first use of the descriptor.
  const trace = await injectFault(vm, pulled, "fcntl:signal=STOP:when=1");
  await shared.configure(configWith([{ targetVm: "vm", allow: [KEYBOARDS] }]));
  await waitFor("QEMU to get the descriptor", () => trace.output.stderr.includes("stopped by SIGSTOP"));
  await pulled.unplug();
  await trace.kill();
  await vm.thaw();
  await waitFor("QEMU to refuse the device", () => vm.failedUsbOpens() === 1);

  const next = await shared.plugUsb("kbd");
  await expectUsb(vm, next);
  await expectState(lab, next, "attached");
  expect(await vm.qmp("query-fdsets")).toSatisfy((sets) => sets.every(({ fds }) => fds.length === 0));
});

test("a device that QEMU cannot open is reported once, and the host or another VM can use it", async () => {
  const [vm, other] = [await shared.startVm("vm"), await shared.startVm("other")];
  const config = (targetVm, allow) => ({ ...configWith([{ targetVm, allow }]), vms: qemuVms("vm", "other") });
  const daemon = await shared.configure(config("vm", [MICE]));
  const from = daemon.log().length;
  const keyboard = await shared.plugUsb("kbd");
  await injectFault(vm, keyboard, "read:error=EIO");
  await shared.configure(config("vm", [KEYBOARDS]));
  await waitFor("the third try", () => vm.failedUsbOpens() >= 3);
  const failed = { state: "failed", vm: null, reason: expect.stringContaining("failed to open host usb") };
  await expect.poll(() => statusOf(lab, keyboard)).toMatchObject(failed);
  await expect.poll(() => keyboard.drivers()).toEqual(["usbhid"]);
  expect(
    daemon
      .log()
      .slice(from)
      .match(/failed to open/g),
  ).toHaveLength(1);

  await shared.configure(config("other", [KEYBOARDS]));
  await expectUsb(other, keyboard);
  expect(await vm.devices()).toEqual([]);
  await shared.configure(config("other", [MICE]));
  await expect.poll(() => keyboard.drivers()).toEqual(["usbhid"]);
});

async function socketOf(device) {
  await waitFor("the daemon to see the device", () => statusOf(lab, device));
  return (await lab.api({ action: "usb_inspect", device_node: device.node })).usb_device.socket;
}

async function selectSocket(device) {
  await shared.configure(configWith([{ targetVm: "vm", allow: [{ socket: await socketOf(device) }] }]));
}

test("a socket selector takes both halves of its socket, and no other socket", async () => {
  const vm = await shared.startVm("vm");
  await shared.configure(configWith([{ targetVm: "vm", allow: [MICE] }]));
  const [slow, neighbour] = [await shared.plugUsb("kbd", { port: 3 }), await shared.plugUsb("kbd", { port: 4 })];
  await selectSocket(slow);
  await expectUsb(vm, slow);
  await slow.unplug();
  const fast = await shared.plugUsb("storage", { port: 3 });
  expect(fast.busnum).not.toBe(slow.busnum);
  await expectUsb(vm, fast);
  expect(await vm.devices()).toMatchObject([{ speedMbps: 5000 }]);
  await expectState(lab, neighbour, "host");
});

test("a socket selector holds when controllers swap their bus numbers", async () => {
  const probeInOrder = (...ports) =>
    lab.run(`
      cd /sys/bus/platform/drivers/dummy_hcd
      for step in unbind bind; do for port in ${ports.join(" ")}; do echo dummy_hcd.$port > $step; done; done`);
  const plug = (port) => shared.plugGadget({ vendorId: "1209", productId: "0001", port });
  const vm = await shared.startVm("vm");
  await shared.configure(configWith([{ targetVm: "vm", allow: [MICE] }]));
  const before = await plug(0);
  await selectSocket(before);
  await expectUsb(vm, before);
  await before.unplug();

  await probeInOrder(1, 0);
  const [after, other] = [await plug(0), await plug(1)];
  expect(other.sysName).toBe(before.sysName);
  await expectUsb(vm, after);
  await expectState(lab, other, "host");
  for (const gadget of [after, other]) await gadget.unplug();
  await probeInOrder(0, 1);
});

test("every leaf behind a hub arrives except the denied one, and the hubs stay", async () => {
  const plug = (kind, port) => shared.plugUsb(kind, { port });
  const hubs = [await plug("hub", "1"), await plug("hub", "1.2")];
  const leaves = [await plug("kbd", "1.1"), await plug("mouse", "1.2.1"), await plug("tablet", "1.2.4")];
  const outsiders = [await plug("kbd", "1.4"), await plug("kbd", "10")];
  // The whole tree then appears at once, as when a loaded hub is plugged in.
  await lab.run(`echo 0 > ${hubs[0].sysPath}/authorized`);
  const vm = await shared.startVm("vm");
  await shared.configure(configWith([{ targetVm: "vm", allow: [{ path: "1-1.*" }], deny: [{ path: "1-1.4" }] }]));
  await lab.run(`echo 1 > ${hubs[0].sysPath}/authorized`);

  await expectUsb(vm, ...(await Promise.all(leaves.map((leaf) => renumbered(lab, leaf)))));
  for (const device of [...hubs, ...outsiders]) await expectState(lab, device, "host");
  for (const hub of hubs) expect(await hub.drivers()).toEqual(["hub"]);
});

test("a device that is gone or half there when its event is read gets no verdict", async () => {
  const vm = await shared.startVm("vm");
  const daemon = await shared.configure(configWith([{ targetVm: "vm", allow: [KEYBOARDS] }]));
  await daemon.signal("SIGSTOP");
  await (await shared.plugUsb("kbd", { port: 1 })).unplug();
  const [half, whole] = [await shared.plugUsb("kbd", { port: 2 }), await shared.plugUsb("kbd", { port: 3 })];
  const inDaemon = `nsenter --mount --target ${daemon.pid}`;
  await lab.run(`: > /run/lab/empty; ${inDaemon} mount --bind /run/lab/empty ${half.sysPath}/descriptors`);
  await daemon.signal("SIGCONT");
  await expectUsb(vm, whole);
  expect(await statusOf(lab, half)).toBeUndefined();

  await lab.run(`${inDaemon} umount ${half.sysPath}/descriptors; udevadm trigger --action=change ${half.sysPath}`);
  await expectUsb(vm, half, whole);
});

test("each device works at its own speed, or names the QEMU option that it lacks", async () => {
  const [small, bare] = [await shared.startVm("small", { usbPorts: 4 }), await shared.startVm("bare", { usbPorts: 0 })];
  const rules = [
    { targetVm: "small", allow: [KEYBOARDS] },
    { targetVm: "bare", allow: [MICE] },
  ];
  await shared.configure(configWith(rules));
  const four = [];
  while (four.length < 4) four.push(await shared.plugUsb("kbd"));
  await expectUsb(small, ...four);
  const [fifth, mouse] = [await shared.plugUsb("kbd"), await shared.plugUsb("mouse")];

  const failed = (option) => ({ state: "failed", vm: null, reason: expect.stringContaining(option) });
  await expect.poll(() => statusOf(lab, fifth)).toMatchObject(failed("p2=15,p3=15"));
  await expect.poll(() => statusOf(lab, mouse)).toMatchObject(failed("-device qemu-xhci"));
  expect(await small.devices()).toMatchObject(four.map(() => ({ speedMbps: 480, attached: true })));
  expect(await bare.devices()).toEqual([]);

  await four.pop().unplug();
  await expectUsb(small, ...four, fifth);
});
