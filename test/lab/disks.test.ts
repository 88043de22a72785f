import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { partitionedImage } from "./disk-images.ts";
import { type Daemon, type Guest, type LabProcess, useLab, type Vm, vmSocket, waitFor } from "./harness/index.ts";

const lab = useLab({ shared: true });

const config = {
  vms: ["vault", "guest", "absent"].map((name) => ({ name, type: "qemu", socket: vmSocket(name) })),
  usbPassthrough: [{ targetVm: "vault", allow: [{ interfaceClass: "mass-storage", serial: "whole" }] }],
  blockPassthrough: [
    { targetVm: "guest", readOnly: true, allow: [{ label: "Shared files" }] },
    { targetVm: "vault", allow: [{ serial: "shared", partition: 0 }] },
    { targetVm: "guest", allow: [{ serial: "written" }] },
    { targetVm: "vault", allow: [{ serial: "busy" }] },
    { targetVm: "absent", allow: [{ label: "slow" }] },
  ],
  general: { api: { transports: ["unix"] } },
};

const MIB = 2 ** 20;
const sticks = {};
const nodes = {};
let daemon: Daemon;
let vault: Vm;
let container: LabProcess;

function statusOf(sysName, matches = () => true) {
  return waitFor(`the status of ${sysName}`, async () => {
    const { devices } = await lab.api({ action: "status" });
    return devices.find((entry) => entry.sys_name === sysName && matches(entry));
  });
}

const nameOf = (node) => node.slice("/dev/".length);
const hold = (...devices) => {
  const wanted = String(devices.map(({ node }) => node).sort());
  return waitFor(`the VM to hold ${wanted}`, async () => String(await vault.openUsbNodes()) === wanted);
};

beforeAll(async () => {
  for (const use of ["system", "swap", "mounted", "contained", "idle"]) {
    sticks[use] = await lab.plugUsb("storage", { serial: "whole", image: await partitionedImage(lab, use) });
  }
  sticks.busy = await lab.plugUsb("storage", { serial: "busy", image: await partitionedImage(lab, "busy") });
  for (const [use, stick] of Object.entries(sticks)) nodes[use] = await stick.blockNode();
  await lab.run("udevadm settle");
  // First, or its namespace would keep a copy of the other mounts.
  const inContainer = `mount --mkdir ${nodes.contained}1 /run/lab/private; echo mounted; exec sleep infinity`;
  container = await lab.spawn(["unshare", "--mount", "sh", "-ec", inContainer]);
  await waitFor("the container's mount", () => container.output.stdout);
  await lab.run(`
    printf secret > /run/lab/key
    cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 --key-size 256 ${nodes.system}2 /run/lab/key
    cryptsetup open --key-file /run/lab/key ${nodes.system}2 crypt
    vgcreate -q -An --physicalextentsize 128k --metadatasize 64k --dataalignment 128k system /dev/mapper/crypt
    lvcreate -qy -An -Zn -l 100%FREE -n root system
    mke2fs -q /dev/system/root
    mount --mkdir /dev/system/root /run/lab/sysroot
    mkswap -q ${nodes.swap}2
    swapon ${nodes.swap}2
    mount --mkdir ${nodes.mounted}1 /run/lab/data
    mount --mkdir ${nodes.busy}1 /run/lab/busy`);
  vault = await lab.startVm("vault", { rootPorts: 2 });
  daemon = await lab.startDaemon({ config });
});

describe("USB disks of one model under one rule", () => {
  test("only the idle one moves, and the others say why they stay", async () => {
    await hold(sticks.idle);
    const reasons = {
      system: "it backs the mount /run/lab/sysroot",
      swap: `it backs the swap space ${nodes.swap}2`,
      mounted: "it backs the mount /run/lab/data",
      contained: `it backs the mount /run/lab/private in the namespace of sleep (pid ${container.pid})`,
    };
    for (const [use, reason] of Object.entries(reasons)) {
      expect(await statusOf(sticks[use].sysName)).toMatchObject({ state: "host", reason });
      expect(await sticks[use].drivers()).toEqual(["usb-storage"]);
    }
    const forced = await lab.api({ action: "usb_attach", device_node: sticks.system.node, vm: "vault" });
    expect(forced).toMatchObject({ result: "failed", code: "protected" });
  });

  test("unplugging the idle one never makes the VM take its twin", async () => {
    const [{ id }] = await vault.devices();
    const get = (property) => vault.qmp("qom-get", { path: `/machine/peripheral/${id}`, property });
    expect([await get("vendorid"), await get("productid")]).toEqual([0, 0]);
    await sticks.idle.unplug();
    await waitFor("the dead entry to go", async () => (await vault.devices()).length === 0);
    sticks.idle = await lab.plugUsb("storage", { serial: "whole" });
    await hold(sticks.idle);
    await lab.run("echo alive > /run/lab/sysroot/file; sync /run/lab/sysroot/file");
  });

  test("one moves as soon as the host has done with it", async () => {
    await lab.run(["umount", "/run/lab/data"]);
    await hold(sticks.idle, sticks.mounted);
    await lab.run(["swapoff", `${nodes.swap}2`]);
    await hold(sticks.idle, sticks.mounted, sticks.swap);
  });
});

describe("block passthrough", () => {
  let guest: Guest;

  test("refuses a disk that the host has mounted", async () => {
    const reason = "it backs the mount /run/lab/busy";
    for (const node of [nodes.busy, `${nodes.busy}1`]) {
      expect(await statusOf(nameOf(node))).toMatchObject({ state: "host", vm: null });
      const reply = await lab.api({ action: "block_attach", device_node: node, vm: "vault" });
      expect(reply).toMatchObject({ result: "failed" });
    }
    expect(await statusOf(nameOf(nodes.busy))).toMatchObject({ reason });
    const byLink = await lab.api({ action: "block_attach", device_node: "/dev/disk/by-label/busy", vm: "vault" });
    expect(byLink.error).toContain(`${nodes.busy}1`);
  });

  test("a guest reads a file from a read-only partition, cannot write, keeps it to itself, and survives its loss", async () => {
    await vault.kill();
    guest = await lab.startGuest("guest");
    const image = await partitionedImage(lab, "Shared files");
    const original = readFileSync(image);
    const stick = await lab.plugUsb("storage", { serial: "shared", image });
    const disk = await stick.blockNode();
    await waitFor("the guest's disk", async () => (await guest.exec("head -c1 /dev/vda >/dev/null")).code === 0);
    expect(await guest.run("mkdir -p /mnt; mount -t ext4 -o ro /dev/vda /mnt; cat /mnt/note; umount /mnt")).toBe(
      "from the stick",
    );
    expect(await guest.run("cat /sys/block/vda/size")).toBe(String((4 * MIB) / 512));
    const write = await guest.exec("blockdev --setrw /dev/vda || true; dd if=/dev/zero of=/dev/vda count=8 conv=fsync");
    expect(write.code).not.toBe(0);
    expect(await guest.openUsbNodes()).toEqual([]);

    await vault.start();
    const overlap = await lab.api({ action: "block_attach", device_node: disk, vm: "vault" });
    expect(overlap).toMatchObject({ result: "failed", code: "in_use" });
    expect((await lab.exec(`mount --mkdir ${disk}1 /run/lab/shared`)).stderr).toMatch(/busy|Can't open blockdev/);

    // QEMU's exclusive hold must not look like the host's to a new daemon.
    const held = await guest.devices();
    await daemon.kill9();
    daemon = await lab.startDaemon();
    await statusOf(`${nameOf(disk)}1`, ({ state, vm }) => state === "attached" && vm === "guest");
    expect(await guest.devices()).toEqual(held);

    await stick.unplug();
    await waitFor("the guest to lose the disk", async () => (await guest.devices()).length === 0);
    expect((await guest.exec("test -b /dev/vda")).code).toBe(1);
    await waitFor("QEMU to close the disk", async () => (await guest.qmp("query-named-block-nodes")).length === 0);
    expect(readFileSync(image).equals(original)).toBe(true);
  });

  test("a file that a guest has written and unmounted is on a stick that is pulled at once", async () => {
    const image = lab.createDisk();
    const blank = await lab.plugUsb("storage", { image });
    await lab.run(`mkfs.vfat -I ${await blank.blockNode()}`);
    await blank.unplug();
    const stick = await lab.plugUsb("storage", { serial: "written", image });
    await waitFor("the guest's disk", async () => (await guest.exec("head -c1 /dev/vda >/dev/null")).code === 0);
    await guest.run("mount -t vfat /dev/vda /mnt; echo the only copy > /mnt/letter; umount /mnt");
    await stick.unplug();
    expect(readFileSync(image).includes("the only copy")).toBe(true);

    const again = await lab.plugUsb("storage", { serial: "check", image });
    const mount = `mount --mkdir ${await again.blockNode()} /run/lab/check`;
    expect(await lab.run(`${mount}; cat /run/lab/check/letter; umount /run/lab/check`)).toBe("the only copy");
  });
});

test("a disk that is slow to answer stays with the host meanwhile, and the daemon carries on", async () => {
  await lab.run("modprobe scsi_debug removable=1 delay=0; udevadm settle");
  const name = await waitFor("the disk", async () =>
    (await lab.exec("ls /sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block")).stdout.trim(),
  );
  await lab.run(`mke2fs -qF -L slow /dev/${name}; udevadm settle`);
  await statusOf(name, ({ state }) => state === "waiting");

  // Opening a removable disk sends it commands, each of which now takes this many clock ticks.
  await lab.run("echo 500 > /sys/bus/pseudo/drivers/scsi_debug/delay");
  const vm = await lab.startVm("absent", { rootPorts: 1 });
  const reason = `/dev/${name} does not answer, and may be in use on the host`;
  expect(await statusOf(name, ({ state }) => state === "host")).toMatchObject({ reason });
  const whenIdle = (script) => waitFor("the disk to be idle", async () => (await lab.exec(script)).code === 0);
  await whenIdle("echo 0 > /sys/bus/pseudo/drivers/scsi_debug/delay");
  await statusOf(name, ({ state }) => state === "attached");
  await vm.kill();
  await whenIdle("modprobe -r scsi_debug");
});
