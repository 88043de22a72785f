// The daemon believes the kernel about who has a device, and puts it right.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { useLab } from "./harness/index.ts";
import { defineDomain, type LibvirtDomain, startLibvirtd } from "./harness/vms/libvirt.ts";
import { claimOnHost, expectToTypeOnHost, holdOnHost, setHostDriver } from "./host-use.ts";
import { configWith, expectState, expectUsb, KEYBOARDS, MICE, qemuVms, statusOf } from "./qemu-usb.ts";
import { SharedDaemon } from "./shared-daemon.ts";

const lab = useLab({ shared: true });
const shared = new SharedDaemon(lab);
const KEYBOARDS_TO_VM = configWith([{ targetVm: "vm", allow: [KEYBOARDS] }]);

const ruleFor = (selector) => [{ targetVm: "vm", allow: [selector] }];
const cardAndKeys = ({ address }) => ({
  pciPassthrough: ruleFor({ address }),
  evdevPassthrough: ruleFor({ name: "AT Translated" }),
});
const succeed = async (request) => expect(await lab.api(request)).toMatchObject({ result: "ok" });
const expectDrivers = (device, ...drivers) => expect.poll(() => device.drivers()).toEqual(drivers);
const attachCount = (daemon) => daemon.log().match(/Attached /g)?.length ?? 0;

/** QEMU claims no interface until a guest configures the device, so here they have no driver at all. */
async function expectIn(vm, device) {
  await expectUsb(vm, device);
  await expectDrivers(device);
  await expectState(lab, device, "attached");
}

/** Whatever happens meanwhile, the daemon sees only the result. */
async function unseenBy(daemon, work) {
  await daemon.signal("SIGSTOP");
  await work().finally(() => daemon.signal("SIGCONT"));
}

/** A snapshot needs an image to be stored in, and the lab has no qemu-img. */
async function writeQcow2(path) {
  const folder = mkdtempSync(join(tmpdir(), "qcow2-"));
  execFileSync("qemu-img", ["create", "-q", "-f", "qcow2", join(folder, "image"), "1M"]);
  await lab.writeFile(path, readFileSync(join(folder, "image")), 0o666);
  rmSync(folder, { recursive: true });
}

describe("a keyboard gets its host driver back", () => {
  test("when its QEMU is killed", async () => {
    const guest = await shared.startGuest("vm");
    await shared.configure(KEYBOARDS_TO_VM);
    const keyboard = await shared.plugUsb("kbd");
    await expectDrivers(keyboard, "usbfs");
    await guest.kill();
    await expectToTypeOnHost(lab, keyboard);
  });

  test("when its VM and its rule went while the daemon was down", async () => {
    const vm = await shared.startVm("vm");
    await shared.configure(KEYBOARDS_TO_VM);
    const keyboard = await shared.plugUsb("kbd");
    await expectIn(vm, keyboard);
    await shared.stopDaemon();
    await vm.kill();
    expect(await keyboard.drivers()).toEqual([]);
    await shared.configure(configWith([{ targetVm: "other", allow: [MICE] }]));
    await expectToTypeOnHost(lab, keyboard);
  });

  test("on a reset, a detach or the end of its rule, whoever took the driver", async () => {
    await shared.configure(KEYBOARDS_TO_VM);
    const keyboard = await shared.plugUsb("kbd", { serial: "stranded" });
    await expectState(lab, keyboard, "waiting");
    for (const action of ["usb_reset", "usb_detach"]) {
      await setHostDriver(lab, keyboard, "unbind");
      await succeed({ action, device_node: keyboard.node });
      expect(await keyboard.drivers()).toEqual(["usbhid"]);
    }
    await setHostDriver(lab, keyboard, "unbind");
    await shared.configure(configWith([{ targetVm: "vm", allow: [MICE] }]));
    await expectDrivers(keyboard, "usbhid");
  });
});

describe("with QEMU", () => {
  test("a device is attached again after loadvm, with or without a host driver", async () => {
    await writeQcow2("/run/lab/snapshots.qcow2");
    const vm = await shared.startVm("vm", { args: ["-drive", "if=none,file=/run/lab/snapshots.qcow2"] });
    const monitor = async (line) => expect(await vm.qmp("human-monitor-command", { "command-line": line })).toBe("");
    await shared.configure(configWith([{ targetVm: "vm", allow: [KEYBOARDS, { vendorId: "1209" }] }]));
    for (const plug of [
      () => shared.plugUsb("kbd"),
      () => shared.plugGadget({ vendorId: "1209", productId: "0001" }),
    ]) {
      const device = await plug();
      await expectIn(vm, device);
      await monitor("savevm before");
      await monitor("loadvm before");
      await expectIn(vm, device);
      await device.unplug();
      await expectUsb(vm);
    }
  });

  test("a device that a host driver takes from its VM goes back, but not for ever", async () => {
    const vm = await shared.startVm("vm");
    const daemon = await shared.configure(KEYBOARDS_TO_VM);
    const keyboard = await shared.plugUsb("kbd");
    await expectIn(vm, keyboard);
    await setHostDriver(lab, keyboard, "bind");
    await expectIn(vm, keyboard);

    const thief = await lab.spawn(
      `while sleep 0.2; do echo ${keyboard.sysName}:1.0 > /sys/bus/usb/drivers_probe; done`,
    );
    const gaveUp = { state: "failed", vm: null, reason: expect.stringContaining("keeps losing") };
    await expect
      .poll(() => statusOf(lab, keyboard))
      .toMatchObject(gaveUp)
      .finally(() => thief.kill());
    await expectUsb(vm);
    await expectDrivers(keyboard, "usbhid");
    const before = attachCount(daemon);
    await succeed({ action: "usb_attach", device_node: keyboard.node, vm: "vm" });
    await expectIn(vm, keyboard);
    await expect.poll(() => attachCount(daemon)).toBeGreaterThan(before);
  });

  test("a card and an input device that another monitor removes are noticed, and go back", async () => {
    const guest = await shared.startGuest("vm");
    await shared.configure(KEYBOARDS_TO_VM);
    const card = await lab.plugNic();
    await shared.configure({ ...KEYBOARDS_TO_VM, ...cardAndKeys(card) });
    const ours = async () => {
      const children = await guest.qmp("qom-list", { path: "/machine/peripheral" });
      return children.map(({ name }) => name).filter((name) => name.startsWith("vhp-"));
    };
    await expect.poll(ours).toHaveLength(2);
    await expect
      .poll(() => guest.run("ls /sys/bus/virtio/drivers/virtio_input /sys/bus/pci/drivers/e1000"))
      .toMatch(/0000:.*virtio\d/s);
    for (const id of await ours()) {
      await guest.qmp("device_del", { id });
      while ((await guest.qmpEvent("DEVICE_DELETED", 60_000)).data?.device !== id);
      await expect.poll(ours).toContain(id);
    }
    await guest.kill();
    await shared.configure(KEYBOARDS_TO_VM);
    await expect.poll(() => card.driver()).not.toBe("vfio-pci");
    await card.unplug();
  });

  test("a suspension ends with a restart that the daemon did not see", async () => {
    const vm = await shared.startVm("vm");
    const daemon = await shared.configure(KEYBOARDS_TO_VM);
    const keyboard = await shared.plugUsb("kbd");
    await expectIn(vm, keyboard);
    await succeed({ action: "usb_suspend" });
    await unseenBy(daemon, () => vm.restart());
    await expectIn(vm, keyboard);
  });

  test("a device that a host program has claimed waits, and goes when the program ends", async () => {
    await shared.configure(KEYBOARDS_TO_VM);
    const phone = await shared.plugUsb("kbd");
    const adb = await claimOnHost(lab, phone);
    const vm = await shared.startVm("vm");
    const named = expect.stringContaining(`adb (pid ${adb.pid})`);
    await expect.poll(() => statusOf(lab, phone)).toMatchObject({ state: "waiting", vm: null, reason: named });
    const reply = await lab.api({ action: "usb_attach", device_node: phone.node, vm: "vm" });
    expect(reply).toMatchObject({ code: "in_use", error: named });
    expect(await vm.devices()).toEqual([]);
    await adb.kill();
    await expectIn(vm, phone);
  });

  test("so do an input device that a program has grabbed, and a card whose group it has open", async () => {
    const vm = await shared.startVm("vm", { rootPorts: 2 });
    await shared.configure(KEYBOARDS_TO_VM);
    const card = await lab.plugNic();
    await lab.run(`
      modprobe vfio-pci
      echo vfio-pci > ${card.sysPath}/driver_override
      [ ! -e ${card.sysPath}/driver ] || echo ${card.address} > ${card.sysPath}/driver/unbind
      echo ${card.address} > /sys/bus/pci/drivers_probe`);
    const keys = "/dev/input/by-path/platform-i8042-serio-0-event-kbd";
    const holder = await holdOnHost(lab, keys, `/dev/vfio/${card.iommuGroup}`);
    await shared.configure({ ...KEYBOARDS_TO_VM, ...cardAndKeys(card) });
    const notWithHost = async () =>
      (await lab.api({ action: "status" })).devices.filter(({ state }) => state !== "host");
    const waiting = { state: "waiting", reason: expect.stringContaining(`holder (pid ${holder.pid})`) };
    await expect.poll(notWithHost).toMatchObject([waiting, waiting]);
    await holder.kill();
    await expect.poll(() => vm.devices()).toHaveLength(2);
    await vm.kill();
    await card.unplug();
  });
});

describe("with libvirt", () => {
  let domain: LibvirtDomain;

  async function expectInDomain(device) {
    await expect.poll(() => domain.openUsbNodes()).toEqual([device.node]);
    await expectDrivers(device);
    await expectState(lab, device, "attached");
  }

  async function setUp() {
    const daemon = await shared.configure({ ...KEYBOARDS_TO_VM, vms: [domain.config] });
    const keyboard = await shared.plugUsb("kbd");
    await expectInDomain(keyboard);
    return { daemon, keyboard };
  }

  beforeAll(async () => {
    await startLibvirtd(lab);
    domain = await defineDomain(lab, "vm");
    await writeQcow2("/run/lab/domain.qcow2");
    await domain.virsh("attach-disk", "--config", "/run/lab/domain.qcow2", "vda", "--subdriver=qcow2");
    await domain.virsh("start");
  });

  test("a domain has its device again after snapshot-revert", async () => {
    const { keyboard } = await setUp();
    await domain.virsh("snapshot-create-as", "before");
    await domain.virsh("snapshot-revert", "before");
    await expectInDomain(keyboard);
  });

  test("a domain has its device again after managedsave and start", async () => {
    const { keyboard } = await setUp();
    await domain.virsh("managedsave");
    await expectDrivers(keyboard, "usbhid");
    await domain.virsh("start");
    await expectInDomain(keyboard);
  });

  test("a suspension ends with a restart that the daemon did not see", async () => {
    const { daemon, keyboard } = await setUp();
    await succeed({ action: "usb_suspend" });
    // The restart can take half of the minute after which systemd's watchdog ends a stopped daemon.
    const fed = () => lab.run("systemctl show -P WatchdogTimestampMonotonic vhotplug");
    const before = await fed();
    await expect.poll(fed, { interval: 2000 }).not.toBe(before);
    await unseenBy(daemon, async () => {
      await domain.virsh("destroy");
      await domain.virsh("start");
    });
    await expectInDomain(keyboard);
  });
});

// Last, as it turns authorization on.
test("a VM that does not answer at the first start keeps what it has, and only that", async () => {
  await shared.stopDaemon();
  const [first, silent] = [await shared.startVm("first"), await shared.startVm("silent")];
  const [mouse, keyboard] = [await shared.plugUsb("mouse"), await shared.plugUsb("kbd")];
  await silent.qmp("device_add", { driver: "usb-host", hostbus: mouse.busnum, hostaddr: mouse.devnum });
  await silent.freeze();
  const usbPassthrough = [
    { allowedVms: ["first", "silent"], allow: [MICE] },
    { targetVm: "silent", allow: [KEYBOARDS] },
  ];
  const usbAuthorization = { enable: true, deauthorizeUnmatched: true };
  const config = configWith([], { vms: qemuVms("first", "silent"), usbPassthrough, usbAuthorization });
  const daemon = await shared.startDaemon(config, ["-a"]);

  await daemon.waitForLog("silent does not answer");
  const reply = await lab.api({ action: "usb_attach", device_node: mouse.node, vm: "first" });
  expect(await first.devices()).toEqual([]);
  expect(reply).toMatchObject({ code: "vm_unresponsive" });
  await expectDrivers(keyboard);

  await silent.thaw();
  await expect.poll(() => statusOf(lab, mouse)).toMatchObject({ state: "attached", vm: "silent" });
  await expect.poll(() => silent.openUsbNodes()).toEqual([mouse.node, keyboard.node].sort());
  expect(await first.devices()).toEqual([]);
});
