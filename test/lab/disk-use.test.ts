// The host and a guest never use one disk at the same time.
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { type Daemon, useLab, vmSocket, waitFor } from "./harness/index.ts";
import { defineDomain, startLibvirtd } from "./harness/vms/libvirt.ts";
import { SharedDaemon } from "./shared-daemon.ts";

const lab = useLab({ shared: true });
const shared = new SharedDaemon(lab);

const config = {
  vms: ["vault", "absent"].map((name) => ({ name, type: "qemu", socket: vmSocket(name) })),
  usbPassthrough: [{ targetVm: "vault", allow: [{ serial: "whole" }] }],
  blockPassthrough: [
    { targetVm: "absent", allow: [{ serial: "waiting" }] },
    { targetVm: "vault", allow: [{ serial: "disk" }] },
  ],
  general: { api: { transports: ["unix"] } },
};
const noRules = { ...config, usbPassthrough: [], blockPassthrough: [] };
let daemon: Daemon;

const statusOf = async (sysName) =>
  (await lab.api({ action: "status" })).devices.find((entry) => entry.sys_name === sysName);
const nameOf = (node) => node.slice("/dev/".length);

/** Waits until the daemon gives this reason or has attached the device, and then asks the VM. */
async function expectKeptFrom(vm, sysName, reason) {
  const isDecided = (status) => status?.state === "attached" || status?.reason.includes(reason);
  await waitFor(`${sysName} to stay because ${reason}`, async () => isDecided(await statusOf(sysName)));
  expect(await vm.devices()).toEqual([]);
}

beforeAll(async () => {
  daemon = await shared.configure(config);
});

test("the host cannot mount a libvirt domain's disk, whatever becomes of the daemon, until the domain ends", async () => {
  await shared.configure(noRules);
  const node = await (await shared.plugUsb("storage", { serial: "domain" })).blockNode();
  await lab.run(`mke2fs -qF ${node}; udevadm settle; systemd-mount -q --automount=yes ${node} /run/lab/auto`);
  await startLibvirtd(lab);
  const domain = await defineDomain(lab, "work");
  await domain.virsh("start");
  const blockPassthrough = [{ targetVm: "work", allow: [{ serial: "domain" }] }];
  const withDomain = { ...noRules, vms: [domain.config], blockPassthrough };
  const mount = () => lab.exec(`mount --mkdir ${node} /run/lab/host && umount /run/lab/host`);
  const refusal = { stderr: expect.stringMatching(/busy|Can't open blockdev/) };
  const attached = () => expect.poll(() => statusOf(nameOf(node))).toMatchObject({ state: "attached" });
  await shared.configure(withDomain);
  await attached();
  expect(await mount()).toMatchObject(refusal);
  expect((await lab.exec("ls /run/lab/auto/lost+found")).code).not.toBe(0);
  await lab.run("systemctl stop run-lab-auto.automount");

  await daemon.kill9();
  await lab.run("systemctl stop vhotplug");
  expect(await mount()).toMatchObject(refusal);
  daemon = await shared.startDaemon(withDomain, []);
  await attached();
  expect(await mount()).toMatchObject(refusal);
  expect(await domain.virsh("domblklist")).toContain("/dev/vhotplug/");

  await domain.virsh("destroy");
  await expect.poll(mount).toMatchObject({ code: 0 });
  expect(await lab.run("losetup --list")).toBe("");
});

test("loose selectors get no part of the host's system disk, fstab, volume groups or arrays, but exact ones do", async () => {
  await shared.configure(noRules);
  const [card] = await lab.plugCard([{ image: lab.createDisk() }]);
  const image = lab.createDisk();
  const stick = await shared.plugUsb("storage", { image });
  const disk = await card.blockNode();
  onTestFinished(async () => void (await lab.run("sed -i /LABEL=EFI/d /etc/fstab; rm -f /etc/lvm/backup/data")));
  await lab.run(`
    printf ',2M\\n,2M\\n,3M\\n' | sfdisk -q ${disk}; udevadm settle
    mkfs.vfat -n EFI -i 1234abcd ${disk}1; mke2fs -qF ${disk}2
    mdadm -q --create /dev/md0 --run --level=1 --raid-devices=2 ${disk}3 missing; udevadm settle; mdadm -q --stop /dev/md0
    vgcreate -q data ${await stick.blockNode()}; udevadm trigger --settle ${disk}3
    mount --mkdir ${disk}2 /run/lab/sysroot`);
  const vault = await shared.startVm("vault", { rootPorts: 2 });
  const allow = (...selectors) => [{ targetVm: "vault", allow: selectors }];
  const [efi, mirror] = [1, 3].map((number) => nameOf(disk) + number);
  const loose = {
    usbPassthrough: allow({ interfaceClass: 8 }),
    blockPassthrough: allow({ label: "EFI" }, { partition: 3 }),
  };
  await shared.configure({ ...config, ...loose });
  await expectKeptFrom(vault, efi, `the host runs from ${disk}`);
  await expectKeptFrom(vault, stick.sysName, "/etc/lvm/backup/data names");

  await lab.run("echo 'LABEL=EFI /backup vfat noauto' >> /etc/fstab; umount /run/lab/sysroot");
  await expectKeptFrom(vault, efi, `/etc/fstab names ${disk}1`);
  await expectKeptFrom(vault, mirror, "linux_raid_member");

  // A new USB device is announced well before its disk.
  await stick.unplug();
  await expectKeptFrom(vault, (await shared.plugUsb("storage", { image })).sysName, "/etc/lvm/backup/data names");

  await shared.configure({ ...noRules, blockPassthrough: allow({ uuid: "1234-ABCD" }) });
  await expect.poll(() => vault.devices()).toHaveLength(1);
  await vault.kill();
  await card.unplug();
});

test("a loose selector gets no network card that the host's root depends on, until that is unmounted", async () => {
  await shared.configure(noRules);
  const card = await lab.plugNic();
  const [target, port] = ["subsystems/root", "ports/1"].map((path) => `/sys/kernel/config/nvmet/${path}`);
  // The host serves the disk to itself by NVMe over TCP, at the card's address.
  await lab.run(`
    modprobe -a nvmet-tcp nvme-tcp; udevadm settle; mke2fs -qF -b 4096 /run/lab/root.img 2M
    name=$(ls ${card.sysPath}/net); ip address add 192.0.2.1/24 dev $name; ip link set $name up
    mkdir -p ${target}/namespaces/1 ${port}; echo 1 > ${target}/attr_allow_any_host
    cd ${target}/namespaces/1; printf /run/lab/root.img > device_path; echo 1 > buffered_io; echo 1 > enable
    cd ${port}; echo tcp > addr_trtype; echo ipv4 > addr_adrfam; echo 192.0.2.1 > addr_traddr; echo 4420 > addr_trsvcid
    ln -s ${target} subsystems/root
    printf transport=tcp,traddr=192.0.2.1,trsvcid=4420,nqn=root > /dev/nvme-fabrics
    udevadm wait /dev/nvme0n1; mount --mkdir /dev/nvme0n1 /run/lab/sysroot`);
  const vault = await shared.startVm("vault", { rootPorts: 1 });
  await shared.configure({ ...noRules, pciPassthrough: [{ targetVm: "vault", allow: [{ deviceClass: 2 }] }] });
  await expectKeptFrom(vault, card.address, "may reach the mount /run/lab/sysroot through it");
  await lab.run("echo alive > /run/lab/sysroot/file; sync /run/lab/sysroot/file");

  await lab.run(`
    umount /run/lab/sysroot; echo 1 > /sys/class/nvme/nvme0/delete_controller
    rm ${port}/subsystems/root; rmdir ${port} ${target}/namespaces/1 ${target}`);
  await expect.poll(() => vault.devices()).toHaveLength(1);
  await vault.kill();
  await shared.configure(noRules);
  await card.unplug();
});

test("a disk with a denied partition never reaches the guest, although udev is slow to read that partition", async () => {
  await shared.configure(noRules);
  const image = lab.createDisk();
  const blank = await shared.plugUsb("storage", { image });
  const node = await blank.blockNode();
  await lab.run(`echo , | sfdisk -q ${node}; udevadm settle; mke2fs -qF -L SECRET ${node}1`);
  await blank.unplug();
  const slowRule = "/run/udev/rules.d/10-slow.rules";
  await lab.run(
    `mkdir -p /run/udev/rules.d; echo 'KERNEL=="sd?1", PROGRAM="/bin/sleep 2"' > ${slowRule}; udevadm control -R`,
  );
  onTestFinished(async () => void (await lab.run(`rm ${slowRule}; udevadm control -R`)));
  const vault = await shared.startVm("vault", { rootPorts: 1 });
  const blockPassthrough = [{ targetVm: "vault", allow: [{ serial: "secret" }], deny: [{ label: "SECRET" }] }];
  await shared.configure({ ...noRules, blockPassthrough });

  const from = daemon.log().length;
  const disk = await (await shared.plugUsb("storage", { serial: "secret", image })).blockNode();
  const reason = `blockPassthrough[0] denies its partition ${disk}1, so it is not given whole`;
  await expectKeptFrom(vault, nameOf(disk), reason);
  expect(daemon.log().slice(from)).not.toMatch(/attach/i);
});

test("a stick, a disk and a controller stay while another QEMU runs from them, and move when it ends", async () => {
  await shared.configure(noRules);
  const stick = await shared.plugUsb("storage", { serial: "whole" });
  const disk = await (await shared.plugUsb("storage", { serial: "disk" })).blockNode();
  const [card] = await lab.plugCard([{ image: lab.createDisk() }]);
  const nodes = {
    [stick.sysName]: await stick.blockNode(),
    [nameOf(disk)]: disk,
    [card.address]: await card.blockNode(),
  };
  const args = Object.values(nodes).flatMap((node) => ["-drive", `if=none,format=raw,file=${node}`]);
  const stranger = await shared.startVm("stranger", { args });
  const vault = await shared.startVm("vault", { rootPorts: 2 });
  await shared.configure({ ...config, pciPassthrough: [{ targetVm: "vault", allow: [{ address: card.address }] }] });
  for (const [sysName, node] of Object.entries(nodes)) {
    const reason = `qemu-system-x86 (pid ${stranger.pid}) has ${node} open`;
    await expect.poll(() => statusOf(sysName), { timeout: 20_000 }).toMatchObject({ state: "host", reason });
  }
  expect(await vault.devices()).toEqual([]);
  expect([await stick.drivers(), await card.driver()]).toEqual([["usb-storage"], "virtio-pci"]);

  await stranger.kill();
  await expect.poll(() => vault.devices()).toHaveLength(3);

  // A program that only looks at a lent disk does not take it from the guest.
  const from = daemon.log().length;
  await lab.run(`exec 3<${disk}; vhotplugcli -t unix reload`);
  expect(await statusOf(nameOf(disk))).toMatchObject({ state: "attached" });
  expect(daemon.log().slice(from)).not.toContain("has /dev/");
  expect(await lab.run(["vhotplug", "explain", "-c", daemon.configPath])).not.toContain(`has ${disk} open`);
  await vault.kill();
  await shared.configure(config);
  await expect.poll(() => card.driver()).toBe("virtio-pci");
  await card.unplug();
});

test("a stick stays under a FUSE file, a loop device and a mount, as BitLocker makes them", async () => {
  await shared.configure(noRules);
  const stick = await shared.plugUsb("storage", { serial: "whole" });
  const node = await stick.blockNode();
  await lab.run(`mke2fs -qF ${node}; mkdir /run/lab/fuse; udevadm settle`);
  const fuse = await lab.spawn(["fuse2fs", "-f", node, "/run/lab/fuse"]);
  await waitFor("the FUSE mount", async () => (await lab.readFile("/proc/mounts")).includes("/run/lab/fuse"));
  await lab.run("mke2fs -qF /run/lab/fuse/volume 2M; mount --mkdir -o loop /run/lab/fuse/volume /run/lab/plain");
  const vault = await shared.startVm("vault");
  try {
    await shared.configure(config);
    const reason = `fuse2fs (pid ${fuse.pid}) has ${node} open`;
    await expect.poll(() => statusOf(stick.sysName), { timeout: 20_000 }).toMatchObject({ state: "host", reason });
    await lab.run("echo alive > /run/lab/plain/file; sync /run/lab/plain/file");
  } finally {
    await lab.run("umount /run/lab/plain; umount -l /run/lab/fuse");
  }
  await expect.poll(() => vault.openUsbNodes()).toEqual([stick.node]);
});

test("a stick that only the kernel holds stays, and moves when that ends without an event", async () => {
  await shared.configure(noRules);
  const stick = await shared.plugUsb("storage", { serial: "whole" });
  const node = await stick.blockNode();
  await lab.run(`mkfs.vfat -I ${node}; udevadm settle; mount --mkdir ${node} /run/lab/lazy`);
  const user = await lab.spawn(["sh", "-c", "cd /run/lab/lazy; echo inside; exec sleep infinity"]);
  await waitFor("a program in the mount", () => user.output.stdout);
  await lab.run("umount -l /run/lab/lazy");
  const vault = await shared.startVm("vault");
  await shared.configure(config);
  await expect.poll(async () => (await statusOf(stick.sysName)).reason).toBe(`${node} is in exclusive use on the host`);
  expect(await stick.drivers()).toEqual(["usb-storage"]);
  await user.kill();
  await expect.poll(() => vault.openUsbNodes(), { timeout: 30_000 }).toEqual([stick.node]);
});

test("the daemon never opens a disk whose VM is down, so the host's mounts cannot fail as busy", async () => {
  await shared.configure(config);
  const node = await (await shared.plugUsb("storage", { serial: "waiting" })).blockNode();
  await lab.run(`mke2fs -qF ${node}; udevadm settle`);
  const trace = await lab.spawn(["strace", "-f", "-e", "trace=openat", "-p", String(daemon.pid)]);
  await waitFor("strace to attach", () => trace.output.stderr.includes("attached"));
  for (const [command, state] of [
    [`mount --mkdir ${node} /run/lab/stick`, "host"],
    [`umount ${node}`, "waiting"],
  ]) {
    await lab.run(command);
    await expect.poll(() => statusOf(nameOf(node))).toMatchObject({ state });
  }
  await trace.kill();
  expect(trace.output.stderr).toContain("mountinfo");
  expect(trace.output.stderr.split("\n").filter((line) => line.includes(`"${node}"`))).toEqual([]);
});

test("the path that vmm args gives for a keyboard does not lead to the mouse that takes its node", async () => {
  await shared.configure({ ...config, evdevPassthrough: [{ targetVm: "absent", allow: [{ name: "AT Translated" }] }] });
  const [, path] = (await lab.run("vhotplugcli -t unix vmm args --vm absent")).match(/evdev=([^,]+)/);
  const node = await lab.run(["realpath", path]);
  const nameOfNode = () => lab.attribute(`/sys/class/input/${node.split("/").pop()}/device/name`);
  expect(await nameOfNode()).toContain("keyboard");
  await shared.stopDaemon();
  // The PS/2 keyboard and mouse leave, and the mouse returns first.
  await lab.run(`
    cd /sys/bus/serio/drivers
    printf serio0 > atkbd/unbind
    printf serio1 > psmouse/unbind
    printf serio1 > psmouse/bind`);
  try {
    await expect.poll(nameOfNode).toMatch(/Mouse/);
    expect((await lab.exec(`exec 3<${path}`)).code).not.toBe(0);
  } finally {
    await lab.run("printf serio0 > /sys/bus/serio/drivers/atkbd/bind; udevadm settle");
  }
});
