import { expect, onTestFinished, test } from "vitest";
import { apiSocket, useLab, vmSocket, waitFor } from "./harness/index.ts";

const lab = useLab();

const E1000 = { vendorId: "8086", deviceId: "100e" };
const MOUSE = { property: "ID_INPUT_MOUSE", value: "1" };
const [EV_REL, REL_X] = [2, 0];

const configWith = (rules) => ({
  vms: ["net", "other"].map((name) => ({ name, type: "qemu", socket: vmSocket(name) })),
  general: { api: { transports: ["unix"] } },
  ...rules,
});
const ruleFor = (targetVm, selector, options = {}) => ({ targetVm, allow: [selector], ...options });
const cli = (...args) => lab.run(["vhotplugcli", "-t", "unix", ...args]);
const request = (action, { address }, fields = {}) => lab.api({ action, address, ...fields });
const allStatus = async () => (await lab.api({ action: "status" })).devices;
const statusOf = async ({ address }) => (await allStatus()).find(({ sys_name }) => sys_name === address);
const expectStatus = (card, expected) => expect.poll(() => statusOf(card)).toMatchObject(expected);
const saying = (words) => expect.stringContaining(words);
const hostsIn = async (vm) => (await vm.devices()).map(({ host }) => host).sort();
const expectIn = (vm, ...cards) => expect.poll(() => hostsIn(vm)).toEqual(cards.map(({ address }) => address));
const driversOf = (cards) => Promise.all(cards.map((card) => card.driver()));

test("identical cards become interfaces in a guest, and a detached one returns to the host only on release", async () => {
  const early = await lab.plugNic(0);
  const earlyMac = await waitFor(
    "an interface",
    async () => (await lab.exec(`cat ${early.sysPath}/net/*/address`)).stdout,
  );
  const guest = await lab.startGuest("net");
  const macsInGuest = async () => (await guest.exec("cat /sys/class/net/eth*/address")).stdout.match(/.+\n/g) ?? [];
  const daemon = await lab.startDaemon({ config: configWith({ pciPassthrough: [ruleFor("net", E1000)] }) });
  await expect.poll(macsInGuest).toEqual([earlyMac]);
  const late = await lab.plugNic(1);
  await expect.poll(macsInGuest).toHaveLength(2);
  await expectIn(guest, early, late);

  await cli("pci", "detach", "--address", early.address);
  expect(await hostsIn(guest)).toEqual([late.address]);
  expect(await macsInGuest()).not.toContain(earlyMac);
  await daemon.kill9();
  await lab.startDaemon();
  await expectStatus(early, { state: "detached", vm: null });
  await expectStatus(late, { state: "attached", vm: "net" });
  expect(await early.driver()).toBe("vfio-pci");

  await cli("pci", "release", "--address", early.address);
  expect(await early.driver()).toBe("e1000");
  expect(await lab.run(`cat ${early.sysPath}/driver_override`)).toBe("(null)");
  await cli("pci", "attach", "--address", early.address);
  await expect.poll(macsInGuest).toContain(earlyMac);
});

test("a card that was on vfio-pci already goes through suspend, resume and release, and can be pulled out", async () => {
  const card = await lab.plugNic(0);
  await lab.run(`
    modprobe vfio-pci; cd ${card.sysPath}
    echo vfio-pci > driver_override; echo ${card.address} > driver/unbind; echo ${card.address} > subsystem/drivers_probe`);
  const guest = await lab.startGuest("net");
  await lab.startDaemon({ config: configWith({ pciPassthrough: [ruleFor("net", E1000)] }) });
  const inGuest = async () => (await guest.exec("test -e /sys/class/net/eth0")).code === 0;
  await expect.poll(inGuest).toBe(true);
  const listener = await lab.connect(apiSocket);
  listener.send({ action: "enable_notifications" });
  await listener.nextJson();
  const expectEvent = async (event) =>
    expect(await listener.nextJson()).toMatchObject({ event, vm: "net", pci_device: { address: card.address } });

  await cli("pci", "suspend");
  await expectEvent("pci_detached");
  expect([await inGuest(), await card.driver()]).toEqual([false, "vfio-pci"]);
  await cli("pci", "resume");
  await expectEvent("pci_attached");
  await expect.poll(inGuest).toBe(true);

  await cli("pci", "release", "--address", card.address);
  expect(await card.driver()).toBe("e1000");
  await cli("pci", "attach", "--address", card.address);
  await expect.poll(inGuest).toBe(true);
  await card.unplug();
  await expectIn(guest);
  await expect.poll(() => statusOf(card)).toBeUndefined();
});

test("mouse movement reaches a guest through evdev, and the mouse can be taken back", async () => {
  const guest = await lab.startGuest("net");
  await lab.startDaemon({ config: configWith({ evdevPassthrough: [ruleFor("net", MOUSE)] }) });
  const events = await guest.recordInput(/Mouse/);
  await waitFor("the movement", async () => {
    await lab.moveMouse(7, 0);
    return (await events()).some(({ type, code, value }) => type === EV_REL && code === REL_X && value === 7);
  });
  const [mouse, ...others] = (await allStatus()).filter(({ vm }) => vm !== null);
  expect([mouse, others]).toMatchObject([{ kind: "evdev", state: "attached", vm: "net" }, []]);

  await cli("evdev", "detach", "--devnode", `/dev/input/${mouse.sys_name}`);
  expect(await guest.devices()).toEqual([]);
  expect(await guest.run("cat /proc/bus/input/devices")).not.toContain("Mouse");
});

test("QEMU starts from vmm args, which waits for a slow udev rule, and the daemon adopts its devices", async () => {
  const udevRule = "/run/udev/rules.d/90-slow-vfio.rules";
  await lab.writeFile(
    udevRule,
    'SUBSYSTEM=="vfio", KERNEL=="[0-9]*", ACTION=="add", PROGRAM="/bin/sleep 3", GROUP="users"\n',
  );
  onTestFinished(() => lab.run(`rm ${udevRule}; udevadm control --reload`));
  const table = "/run/lab/WAET,copy";
  await lab.run(`udevadm control --reload; cp /sys/firmware/acpi/tables/WAET ${table}`);
  const card = await lab.plugNic(0);
  const config = configWith({
    pciPassthrough: [ruleFor("net", E1000)],
    evdevPassthrough: [ruleFor("net", MOUSE)],
    acpiPassthrough: [ruleFor("net", { acpiTable: table, setUser: "nobody" })],
  });
  const daemon = await lab.startDaemon({ config, args: [] });
  expect(await card.driver()).toBe("e1000");

  const output = await lab.run(`
    vhotplugcli -t unix vmm args --vm net --qemu-bus-prefix rp --qemu-bus-start-index 1 --require-pci
    echo
    stat -c %G /dev/vfio/${card.iommuGroup}; stat -c %U ${table}`);
  const [line, ...owners] = output.split("\n");
  expect(owners).toEqual(["users", "nobody"]);
  const vm = await lab.startVm("net", { rootPorts: 2, args: line.split(" ") });
  await expect
    .poll(async () => (await allStatus()).filter((each) => each.state === "attached"))
    .toMatchObject([
      { kind: "pci", vm: "net" },
      { kind: "evdev", vm: "net" },
    ]);
  expect((await vm.devices()).map(({ id }) => id).sort()).toEqual(["vhp-evdev-1", "vhp-pci-1"]);
  expect(daemon.log()).not.toMatch(/^(ERROR|WARN)/m);
});

test("an isolated card leaves the host without a VM, and is not pulled from under a VM that has it", async () => {
  await lab.run("modprobe -r vfio-pci");
  const card = await lab.plugNic(0);
  const daemon = await lab.startDaemon({ config: configWith({ isolatedPciDevices: [card.address] }), args: [] });
  await expect.poll(card.driver).toBe("vfio-pci");
  await expectStatus(card, { state: "isolated" });

  const stranger = await lab.startVm("stranger", { args: ["-device", `vfio-pci,host=${card.address},id=card`] });
  await daemon.reload(configWith({}));
  await expectStatus(card, { reason: saying(`/dev/vfio/${card.iommuGroup}`) });
  await expectIn(stranger, card);
  await stranger.quit();
  await expect.poll(card.driver).toBe("e1000");
});

test("another card that a VM got by a rule's address alone leaves and returns by the rule's tag", async () => {
  const card = await lab.plugNic(0);
  await lab.run(`modprobe vfio-pci; cd ${card.sysPath}; echo vfio-pci > driver_override
    echo ${card.address} > driver/unbind; echo ${card.address} > /sys/bus/pci/drivers_probe`);
  const guest = await lab.startGuest("net");
  await guest.qmp("device_add", { driver: "vfio-pci", host: card.address, bus: "rp0", id: "card" });
  const hasNetwork = async () => (await guest.exec("ls /sys/class/net")).stdout.includes("eth");
  await waitFor("the guest's network", hasNetwork);
  const selector = { address: card.address, vendorId: "8086", deviceId: "a0f0" };
  await lab.startDaemon({ config: configWith({ pciPassthrough: [ruleFor("net", selector, { tag: "net" })] }) });

  await cli("pci", "detach", "--tag", "net");
  expect([await hostsIn(guest), await hasNetwork(), await card.driver()]).toEqual([[], false, "vfio-pci"]);
  expect(await lab.api({ action: "pci_attach", tag: "net" })).toMatchObject({ result: "ok" });
  await waitFor("the guest's network", hasNetwork);
});

test("an IOMMU group stays while a sibling backs a mount, and then moves and returns as a whole", async () => {
  const group = await lab.plugCard([{}, { image: lab.createDisk() }], 0);
  const [nic, disk] = group;
  expect(disk.iommuGroup).toBe(nic.iommuGroup);
  const node = await disk.blockNode();
  await lab.run(`mke2fs -q ${node}; mount --mkdir ${node} /run/lab/data`);
  const vm = await lab.startVm("net", { rootPorts: 2 });
  const config = (options) => configWith({ pciPassthrough: [ruleFor("net", E1000, options)] });
  const daemon = await lab.startDaemon({ config: config() });
  await expectStatus(nic, { state: "host", reason: expect.stringMatching(`${disk.address}.*/run/lab/data`) });
  expect(await request("pci_attach", nic, { vm: "net" })).toMatchObject({ error: saying(disk.address) });
  expect(await driversOf(group)).toEqual(["e1000", "virtio-pci"]);

  await lab.run("umount /run/lab/data");
  expect(await request("pci_attach", nic, { vm: "net" })).toMatchObject({ result: "ok" });
  await expectIn(vm, nic);
  expect(await driversOf(group)).toEqual(["vfio-pci", "vfio-pci"]);
  await daemon.reload(config({ pciIommuAddAll: true }));
  await expectIn(vm, nic, disk);

  await vm.quit();
  await cli("pci", "release", "--address", nic.address);
  expect(await driversOf(group)).toEqual(["e1000", "virtio-pci"]);
});

test("a card whose guest never answers the unplug stays attached, and reaches no second VM", async () => {
  const card = await lab.plugNic(0);
  const [deaf, other] = [await lab.startVm("net", { rootPorts: 1 }), await lab.startVm("other", { rootPorts: 1 })];
  const daemon = await lab.startDaemon({ config: configWith({ pciPassthrough: [ruleFor("net", E1000)] }) });
  await expectIn(deaf, card);

  await daemon.reload(configWith({ pciPassthrough: [ruleFor("other", E1000)] }));
  await expectStatus(card, { vm: "net", reason: saying("has not let go") });
  expect(await lab.api({ action: "vmm_args", vm: "other" })).toMatchObject({ result: "failed" });
  expect([await hostsIn(deaf), await hostsIn(other)]).toEqual([[card.address], []]);

  await deaf.kill();
  await expectIn(other, card);
});
