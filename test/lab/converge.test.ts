// A plain VM restart, a freeze and a crash of a daemon with -a are in qemu-contract.test.ts.
import { expect, test } from "vitest";
import { Qmp, useLab, vmSocket } from "./harness/index.ts";
import { withLostEvents } from "./lose-events.ts";
import { configWith, expectState, expectUsb, KEYBOARDS, MICE, reconnect, renumbered, statusOf } from "./qemu-usb.ts";
import { SharedDaemon } from "./shared-daemon.ts";

const lab = useLab({ shared: true });
const shared = new SharedDaemon(lab);

const keyboardsToVm = configWith([{ targetVm: "vm", allow: [KEYBOARDS] }]);

/** Marks the entries that a VM has now. The check fails if any was removed, even if it was then added again. */
async function markEntries(vm) {
  const marks = (await vm.devices()).map(({ id }, index) => ({
    path: `/machine/peripheral/${id}`,
    value: 100 + index,
  }));
  expect(marks).not.toEqual([]);
  for (const mark of marks) await vm.qmp("qom-set", { ...mark, property: "bootindex" });
  return async () => {
    for (const { path, value } of marks) expect(await vm.qmp("qom-get", { path, property: "bootindex" })).toBe(value);
  };
}

test("devices that wait for one VM each arrive under their own name, as far as it has ports", async () => {
  await shared.configure(configWith([{ targetVm: "vm", allow: [KEYBOARDS, MICE] }]));
  const plugged = [];
  for (const kind of ["kbd", "mouse", "mouse", "kbd", "mouse"]) {
    const device = await shared.plugUsb(kind);
    await expectState(lab, device, "waiting");
    plugged.push({ ...device, product: kind === "kbd" ? "QEMU USB Keyboard" : "QEMU USB Mouse" });
  }
  const vm = await shared.startVm("vm", { usbPorts: 4 });
  await expectUsb(vm, ...plugged.slice(0, 4));
  const entries = await vm.devices();
  for (const { sysName, product } of plugged.slice(0, 4)) {
    expect(entries.find(({ id }) => id.startsWith(`vhp-usb-${sysName}-`))).toMatchObject({ product, attached: true });
  }
  await expect.poll(async () => (await statusOf(lab, plugged[4])).reason).toContain("no free USB port");
  expect(await vm.qmp("query-fdsets")).toSatisfy((sets) => sets.every(({ fds }) => fds.length === 0));
});

test("a device waits for a VM whose socket exists before it answers, and is attached once", async () => {
  const daemon = await shared.configure(keyboardsToVm);
  const from = daemon.log().length;
  const keyboard = await shared.plugUsb("kbd");
  await expectState(lab, keyboard, "waiting");

  // QEMU listens on its monitors, then does nothing until somebody connects to this socket.
  const gate = "/run/lab/gate";
  const starting = shared.startVm("vm", { args: ["-chardev", `socket,id=gate,path=${gate},server=on,wait=on`] });
  await expect.poll(async () => (await lab.api({ action: "status" })).vms[0].state).toBe("unresponsive");
  expect(await statusOf(lab, keyboard)).toMatchObject({ state: "waiting", vm: null });
  await lab.connect(gate);
  await expectUsb(await starting, keyboard);
  await daemon.waitForLog("Attached ", { from });
  expect(
    daemon
      .log()
      .slice(from)
      .match(/Attached /g),
  ).toHaveLength(1);
});

test("a VM is found in a folder that is made late, and again after the folder was deleted", async () => {
  const socket = "/run/lab/vms/one/qmp";
  await shared.configure({ ...keyboardsToVm, vms: [{ name: "vm", type: "qemu", socket }] });
  const keyboard = await shared.plugUsb("kbd");
  for (let run = 0; run < 2; run++) {
    await expectState(lab, keyboard, "waiting");
    await lab.run("mkdir -p /run/lab/vms/one");
    const vm = await shared.startVm("vm", { socket });
    await expectUsb(vm, keyboard);
    await vm.quit();
    await lab.run("rm -r /run/lab/vms");
  }
});

test("a daemon started without -a after a crash leaves live entries untouched, and removes its dead ones", async () => {
  const vm = await shared.startVm("vm");
  const first = await shared.configure(keyboardsToVm);
  const kept = await shared.plugUsb("kbd");
  await expectUsb(vm, kept);
  const expectUntouched = await markEntries(vm);
  const lost = await shared.plugUsb("kbd");
  await expectUsb(vm, kept, lost);

  await first.kill9();
  const added = await shared.plugUsb("kbd");
  await lost.unplug();
  await shared.startDaemon(keyboardsToVm, []);
  await expectUsb(vm, kept);
  await expectState(lab, kept, "attached");
  await expectState(lab, added, "host");
  await expectUntouched();

  await vm.restart();
  await expectUsb(vm, kept);
});

test("a storm of replugs ends with one entry for each device", async () => {
  const vm = await shared.startVm("vm", { usbPorts: 4 });
  await shared.configure(configWith([{ targetVm: "vm", allow: [{ vendorId: "1209" }] }]));
  const gadgets = [];
  while (gadgets.length < 4) gadgets.push(await shared.plugGadget({ vendorId: "1209", productId: "0001" }));
  const storms = gadgets.map((gadget) => `for round in $(seq 10); do ${reconnect(gadget)}\n done`);
  await Promise.all(storms.map((script) => lab.run(script, { timeoutMs: 300_000 })));
  // An emulated udevd falls far behind.
  await lab.run("udevadm settle --timeout 300", { timeoutMs: 300_000 });
  await expectUsb(vm, ...(await Promise.all(gadgets.map((gadget) => renumbered(lab, gadget)))));
  for (const gadget of gadgets) await expectState(lab, gadget, "attached");
});

test("plugs and unplugs whose events the kernel dropped are caught up on", async () => {
  const vm = await shared.startVm("vm");
  const daemon = await shared.configure(keyboardsToVm);
  const [kept, lost] = [await shared.plugUsb("kbd"), await shared.plugUsb("kbd")];
  await expectUsb(vm, kept, lost);
  const added = await withLostEvents(lab, daemon, async () => {
    await lost.unplug();
    return shared.plugUsb("kbd");
  });
  await daemon.waitForLog("events were lost");
  await expectUsb(vm, kept, added);
});

test("a script can use the daemon's QMP socket, and a stopped daemon leaves devices where they are", async () => {
  const vm = await shared.startVm("vm");
  await shared.configure(keyboardsToVm);
  const first = await shared.plugUsb("kbd");
  await expectUsb(vm, first);
  const script = await Qmp.over(await lab.connect(vmSocket("vm")));
  const second = await shared.plugUsb("kbd");
  expect(await script.execute("query-status")).toMatchObject({ status: "running" });
  script.close();
  await expectUsb(vm, first, second);

  const expectUntouched = await markEntries(vm);
  await shared.stopDaemon();
  await expectUsb(vm, first, second);
  await expectUntouched();
});

test("what the Python tool and the VM's owner attached is adopted, and only the tool's dead entry is removed", async () => {
  await shared.stopDaemon();
  const vm = await shared.startVm("vm");
  const add = async (name) => {
    const device = await shared.plugUsb("kbd");
    const { busnum: hostbus, devnum: hostaddr } = device;
    await vm.qmp("device_add", { driver: "usb-host", id: name ?? `usb${hostbus}${hostaddr}`, hostbus, hostaddr });
    return device;
  };
  const [inherited, owners, ownersLost] = [await add(), await add("mine"), await add("mine-lost")];
  const expectUntouched = await markEntries(vm);
  for (const device of [await add(), ownersLost]) await device.unplug();

  await shared.startDaemon(keyboardsToVm, ["-a"]);
  for (const device of [inherited, owners]) await expectState(lab, device, "attached");
  await expect.poll(() => vm.devices()).toHaveLength(3);
  await expectUntouched();
});
