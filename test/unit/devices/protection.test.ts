import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, constants, openSync, rmSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { ExclusiveUse } from "../../../src/devices/block/exclusive-use.ts";
import { DiskProtection } from "../../../src/devices/block/protection.ts";
import { isReachedThrough } from "../../../src/devices/block/topology.ts";
import { dependentsReason } from "../../../src/devices/pci/card-users.ts";
import { fakeMachine, recordOf } from "../../fakes/machine.ts";

function setUp(patienceMs = 60_000) {
  const machine = fakeMachine();
  const hub = machine.plug(machine.rootHub(1), 1);
  const stick = (port, name) => {
    const usb = machine.plug(hub, port);
    return { usb, disk: machine.disk(join(usb, "host0"), name) };
  };
  // Without O_NONBLOCK, a FIFO can stand in for a disk that does not answer.
  const exclusiveUse = new ExclusiveUse(patienceMs, constants.O_RDONLY);
  const retried = [];
  const lent = [];
  const context = { lent: () => lent, retry: (id) => retried.push(id), roots: machine.roots, exclusiveUse, pollMs: 10 };
  const protection = new DiskProtection({ ...context, lookUp: recordOf });
  const why = (kind, sysPath, partition = null, options = { probe: true }) =>
    protection.reasonFor({ kind, id: sysPath, sysPath, partition }, options);

  /** Starts a program that has a node open. */
  async function openIn(name) {
    const fd = openSync(join(machine.roots.dev, name), "r");
    const child = spawn("sleep", ["600"], { stdio: [fd, "ignore", "ignore"] });
    onTestFinished(() => void child.kill());
    await once(child, "spawn");
    closeSync(fd);
    return { reason: `sleep (pid ${child.pid}) has /dev/${name} open`, end: () => child.kill() && once(child, "exit") };
  }
  return { machine, hub, stick, why, retried, lent, openIn };
}

test("a mount protects everything that it rests on, through LVM, LUKS and RAID, and nothing else", () => {
  const { machine, hub, stick, why } = setUp();
  const [first, mirror, idle] = [stick(1, "sda"), stick(2, "sdb"), stick(10, "sdaa")];
  const [used, spare] = [machine.partition(first.disk, 1), machine.partition(first.disk, 2)];
  const [raid, luks, volume] = ["md0", "dm-0", "dm-1"].map((name) => machine.disk(null, name));
  machine.hold(used, raid);
  machine.hold(mirror.disk, raid);
  machine.hold(machine.partition(raid, 1), luks);
  machine.hold(luks, volume);
  machine.mount(volume, "/my\\040home", { source: "/dev/root" });
  machine.mount(volume, "/srv/bound");
  const kept = [
    ...[first.usb, mirror.usb, hub].map((sysPath) => why("usb", sysPath)),
    ...[first.disk, used].map((sysPath) => why("block", sysPath)),
    why("pci", machine.pci("0000:00:14.0")),
  ];
  expect(new Set(kept)).toEqual(new Set(["it backs the mount /my home"]));
  expect([why("usb", idle.usb), why("block", spare, 2), why("pci", machine.pci("0000:00:1f.0"))]).toEqual([
    null,
    null,
    null,
  ]);
});

test("swap protects its disk, under whatever name it was turned on", () => {
  const { machine, stick, why } = setUp();
  const { usb, disk } = stick(1, "sda");
  machine.hold(disk, machine.disk(null, "dm-0"));
  machine.link(join(machine.roots.dev, "mapper/swap"), join(machine.roots.dev, "dm-0"));
  machine.swap("/dev/mapper/swap");
  expect(why("usb", usb)).toBe("it backs the swap space /dev/dm-0");
});

test("every device of a mounted btrfs is protected", () => {
  const { machine, stick, why } = setUp();
  const sticks = [stick(1, "sda"), stick(2, "sdb"), stick(3, "sdc")];
  for (const [index, name] of ["sda", "sdb"].entries()) {
    machine.link(join(machine.roots.sys, "fs/btrfs/1234/devices", name), sticks[index].disk);
  }
  machine.mount(sticks[0].disk, "/data", { type: "btrfs", number: "0:45" });
  expect(sticks.map(({ usb }) => why("usb", usb))).toEqual([
    "it backs the mount /data",
    "it backs the mount /data",
    null,
  ]);
});

test("a loop device protects the disk below it, mounted or not", () => {
  const { machine, stick, why } = setUp();
  const { usb } = stick(1, "sda");
  const loop = machine.disk(null, "loop3", { "loop/backing_file": "/dev/sda" });
  expect(why("usb", usb)).toBe("it backs /dev/loop3");
  machine.mount(loop, "/mnt");
  expect(why("usb", usb)).toBe("it backs the mount /mnt");
});

test("the empty loop device that locks a lent disk is no use by the host", () => {
  const { machine, stick, why } = setUp();
  const { disk } = stick(1, "sda");
  machine.disk(null, "loop0", { "loop/backing_file": "/dev/sda", "loop/offset": 2n ** 62n + 40123n });
  expect(why("block", disk, null, { inVm: true })).toBeNull();
});

test("an open volume that is not mounted is named", () => {
  const { machine, stick, why } = setUp();
  const { usb, disk } = stick(1, "sda");
  machine.hold(machine.partition(disk, 1), machine.disk(null, "dm-0", { "dm/name": "vault" }));
  expect(why("usb", usb)).toBe("it backs /dev/mapper/vault");
});

test("an NVMe controller is protected although multipath files its disk elsewhere", () => {
  const { machine, why } = setUp();
  const card = machine.pci("0000:02:00.0");
  const subsystem = join(machine.roots.sys, "devices/virtual/nvme-subsystem/nvme-subsys0");
  const disk = machine.write(join(subsystem, "nvme0n1"), { dev: "259:0" });
  machine.link(join(subsystem, "nvme0"), machine.write(join(card, "nvme/nvme0"), {}));
  for (const index of ["block", "class/block"]) machine.link(join(machine.roots.sys, index, "nvme0n1"), disk);
  const partition = machine.partition(disk, 2);
  machine.mount(partition, "/");
  expect(why("pci", card)).toBe("it backs the mount /");
  const reached = (path) => [card, machine.pci("0000:03:00.0")].map((each) => isReachedThrough(path, each));
  expect([disk, partition].map(reached)).toEqual([
    [true, false],
    [true, false],
  ]);
});

test("a user cannot pin a disk to the host by naming it as the source of a FUSE mount", () => {
  const { machine, stick, why } = setUp();
  const { usb, disk } = stick(1, "sda");
  machine.mount(disk, "/home/user/mnt", { type: "fuse.sshfs", number: "0:50" });
  expect(why("usb", usb)).toBeNull();
});

test("a partition shares a use of its whole disk, as on a live system's stick", () => {
  const { machine, stick, why } = setUp();
  const [mounted, looped] = [stick(1, "sda"), stick(2, "sdb")];
  machine.mount(mounted.disk, "/run/live/medium");
  const loop = machine.disk(null, "loop0", { "loop/backing_file": "/dev/sdb" });
  const [first, second] = [mounted, looped].map(({ disk }) => machine.partition(disk, 2));
  expect([why("block", first, 2), why("block", second, 2)]).toEqual([
    "it backs the mount /run/live/medium",
    "it backs /dev/loop0",
  ]);
  machine.mount(loop, "/mnt");
  expect(why("block", second, 2)).toBe("it backs the mount /mnt");
});

test("a disk that does not answer stays with the host until it does, and holds up no other", async () => {
  const { machine, stick, why, retried } = setUp(50);
  const [stuck, healthy] = [stick(1, "sda"), stick(2, "sdb")];
  const node = join(machine.roots.dev, "sda");
  rmSync(node);
  execFileSync("mkfifo", [node]);
  await expect.poll(() => why("usb", healthy.usb)).toBeNull();
  const reason = "/dev/sda does not answer, and may be in use on the host";
  expect([why("usb", stuck.usb), why("block", stuck.disk), why("usb", stuck.usb)]).toEqual([reason, reason, reason]);
  await expect.poll(() => why("usb", healthy.usb)).toBeNull();

  await expect.poll(() => retried.filter((path) => path !== healthy.usb)).toEqual([stuck.usb, stuck.disk]);
  await writeFile(node, "");
  // Opening it again would wait again, so this is the late answer.
  await expect.poll(() => why("usb", stuck.usb)).toBeNull();
});

test("a program that has a partition open keeps it and all above it, and polling ends with that", async () => {
  const { machine, stick, why, retried, openIn } = setUp();
  const { usb, disk } = stick(1, "sda");
  const [used, spare] = [machine.partition(disk, 1), machine.partition(disk, 2)];
  const { reason, end } = await openIn("sda1");
  const kept = [why("block", used, 1), why("block", disk), why("usb", usb), why("pci", machine.pci("0000:00:14.0"))];
  expect(new Set(kept)).toEqual(new Set([reason]));
  expect(why("block", spare, 2)).toBeNull();
  await expect.poll(() => retried).toHaveLength(4);
  expect(retried).not.toContain(spare);

  await end();
  expect(why("usb", usb)).toBeNull();
  await new Promise((resolve) => setTimeout(resolve, 30));
  expect(retried).toHaveLength(4);
});

test.each(["sda", "sg3"])("a program that has the whole disk open as %s keeps its partitions", async (name) => {
  const { machine, stick, why, openIn } = setUp();
  const { disk } = stick(1, "sda");
  machine.write(join(disk, "device/scsi_generic/sg3"), {});
  machine.write(machine.roots.dev, { sg3: "" });
  const partition = machine.partition(disk, 1);
  const { reason } = await openIn(name);
  expect(why("block", partition, 1)).toBe(reason);
});

test("a disk that a VM has is not taken back because it is open", async () => {
  const { stick, why, lent, openIn } = setUp();
  const { disk } = stick(1, "sda");
  await openIn("sda");
  expect(why("block", disk, null, { inVm: true })).toBeNull();
  lent.push(disk);
  expect(why("block", disk)).toBeNull();
});

test("a mount in a container and a Xen domain's disk are named", () => {
  const { machine, stick, why } = setUp();
  const [contained, served] = [stick(1, "sda"), stick(2, "sdb")];
  const { proc, sys } = machine.roots;
  const mountinfo = `30 1 ${machine.read(contained.disk, "dev")} / /data rw - ext4 /dev/sda rw`;
  machine.link(join(machine.write(join(proc, "99999999"), { mountinfo }), "ns/mnt"), "/mnt:[7]");
  machine.write(served.disk, { dev: "65:16" });
  machine.write(join(sys, "bus/xen-backend/devices/vbd-7-51712"), { physical_device: "41:10" });
  expect([why("usb", contained.usb), why("usb", served.usb)]).toEqual([
    "it backs the mount /data in the namespace of a program (pid 99999999)",
    "Xen domain 7 has /dev/sdb open",
  ]);
});

test("a card stays with its host driver while it has virtual functions or mediated devices", () => {
  const { machine } = setUp();
  const [network, graphics, idle] = [1, 2, 3].map((bus) => machine.pci(`0000:0${bus}:00.0`));
  for (const index of [0, 1]) machine.link(join(network, `virtfn${index}`), machine.pci(`0000:01:10.${index}`));
  machine.write(graphics, { "mdev_supported_types/i915-GVTg_V5_4/devices/1234": "" });
  machine.write(idle, { sriov_numvfs: 0, "mdev_supported_types/i915-GVTg_V5_4/name": "" });
  expect([network, graphics, idle].map((sysPath) => dependentsReason({ sysPath }))).toEqual([
    "its 2 SR-IOV virtual functions would vanish; set its sriov_numvfs to 0 first",
    "its mediated device would vanish; see mdevctl list",
    null,
  ]);
  machine.link(join(network, "driver"), join(machine.roots.sys, "bus/pci/drivers/vfio-pci"));
  expect(dependentsReason({ sysPath: network })).toBeNull();
});

test("a stick with one partition in a VM is still kept for a program that has another open", async () => {
  const { machine, stick, why, lent, openIn } = setUp();
  const { usb, disk } = stick(1, "sda");
  lent.push(machine.partition(disk, 1));
  machine.partition(disk, 2);
  await openIn("sda1");
  const { reason } = await openIn("sda2");
  expect([why("usb", usb), why("block", lent[0], 1)]).toEqual([reason, null]);
});
