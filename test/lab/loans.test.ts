// Devices that are lent without a rule.
import { expect, test } from "vitest";
import { partitionedImage } from "./disk-images.ts";
import { useLab, vmSocket, waitFor } from "./harness/index.ts";

const lab = useLab();

const rowOf = (matches) =>
  waitFor("the device", async () => (await lab.api({ action: "status" })).devices.find(matches));

const vms = [{ name: "nas", type: "qemu", socket: vmSocket("nas") }];

test("a disk and a mouse wait for their VM, the disk returns in another port, and the host's own is refused", async () => {
  await lab.startDaemon({ config: { vms } });
  const image = lab.createDisk();
  let stick = await lab.plugUsb("storage", { serial: "WD1", port: 2, image });
  const mouse = await rowOf(({ kind, name }) => kind === "evdev" && /mouse/i.test(name));
  await rowOf(({ kind, serial }) => kind === "block" && serial === "WD1");
  const lend = (kind, device) => lab.api({ action: `${kind}_attach`, device, vm: "nas", permanent: true });
  const WAITS = { result: "ok", warnings: [expect.stringContaining("will wait")] };

  expect(await lend("block", await lab.run("findmnt -no SOURCE /"))).toMatchObject({ code: "protected" });
  const node = await stick.blockNode();
  await lab.run(`cp /etc/fstab /run/lab/; echo "${node} /srv ext4 noauto 0 0" >> /etc/fstab`);
  const listed = await lend("block", node).finally(() => lab.run("cp /run/lab/fstab /etc/"));
  expect(listed).toMatchObject({ code: "protected", error: expect.stringContaining("/etc/fstab") });
  expect([await lend("block", "WD1"), await lend("evdev", mouse.sys_name)]).toMatchObject([WAITS, WAITS]);

  const vm = await lab.startVm("nas", { rootPorts: 3 });
  const opened = () => lab.openFiles(vm.pid);
  await expect.poll(opened).toEqual(expect.arrayContaining([node, `/dev/input/${mouse.sys_name}`]));
  await stick.unplug();
  const states = async () => (await lab.api({ action: "status" })).loans.map(({ state }) => state);
  await expect.poll(states).toEqual(["missing", "attached"]);
  stick = await lab.plugUsb("storage", { serial: "WD1", port: 5, image });
  await expect.poll(states).toEqual(["attached", "attached"]);
  expect(await opened()).toContain(await stick.blockNode());
});

test("the loan of a socket covers another device at another speed, and that of a model another serial number", async () => {
  const vm = await lab.startVm("nas");
  await lab.startDaemon({ config: { vms } });
  const lend = async ({ sysName }, scope) => {
    await rowOf(({ sys_name }) => sys_name === sysName);
    const reply = await lab.api({ action: "usb_attach", device: sysName, vm: "nas", permanent: true, scope });
    expect(reply).toMatchObject({ result: "ok" });
  };
  const board = { vendorId: "0403", productId: "6001" };
  const first = [await lab.plugUsb("mouse", { port: 2 }), await lab.plugGadget({ ...board, serial: "A", port: 0 })];
  await lend(first[0], "socket");
  await lend(first[1], "model");
  for (const device of first) await device.unplug();

  const elsewhere = await lab.plugUsb("mouse", { port: 3 });
  const next = [await lab.plugUsb("storage", { port: 2 }), await lab.plugGadget({ ...board, serial: "B", port: 1 })];
  expect([first[0].sysName, next[0].sysName]).toEqual(["1-2", "2-2"]);
  await expect.poll(async () => new Set(await vm.openUsbNodes())).toEqual(new Set(next.map(({ node }) => node)));
  expect(await elsewhere.drivers()).toEqual(["usbhid"]);
});

test("the loan of a partition gives that one alone, also in another port", async () => {
  const vm = await lab.startVm("nas", { rootPorts: 3 });
  const image = await partitionedImage(lab, "photos");
  await lab.startDaemon({ config: { vms } });
  let stick = await lab.plugUsb("storage", { serial: "WD2", port: 2, image });
  const openedOf = async (disk) => (await lab.openFiles(vm.pid)).filter((path) => path.startsWith(disk));
  let disk = await stick.blockNode();
  await rowOf(({ sys_name }) => `/dev/${sys_name}` === `${disk}2`);
  const reply = await lab.api({ action: "block_attach", device: `${disk}2`, vm: "nas", permanent: true });
  expect(reply).toMatchObject({ result: "ok" });
  expect(new Set(await openedOf(disk))).toEqual(new Set([`${disk}2`]));

  await stick.unplug();
  stick = await lab.plugUsb("storage", { serial: "WD2", port: 5, image });
  disk = await stick.blockNode();
  await expect.poll(async () => new Set(await openedOf(disk))).toEqual(new Set([`${disk}2`]));
});
