// From a made-up machine and a rule to the verdict, for what the host needs but does not have in use.
import { basename, join } from "node:path";
import { describe, expect, test } from "vitest";
import { DiskProtection } from "../../../src/devices/block/protection.ts";
import { blockDevice, interfaces, pciDevice, usbDevice } from "../../fakes/devices.ts";
import { fakeMachine, recordOf } from "../../fakes/machine.ts";
import { decider, rule } from "../config/support.ts";

function setUp({ guarded = false } = {}) {
  const machine = fakeMachine();
  const unread = new Set();
  const lookUp = (sysPath) => (unread.has(sysPath) ? null : recordOf(sysPath));
  const disks = new DiskProtection({
    lent: () => [],
    lookUp,
    guardsUsb: () => guarded,
    retry() {},
    roots: machine.roots,
  });
  const card = pciDevice({ address: "0000:00:17.0", sysPath: machine.pci("0000:00:17.0"), deviceClass: 1 });
  const disk = machine.disk(card.sysPath, "sda");

  function partition(number, { label = null, uuid = null, type = "ext4", on = disk, usbParent = null } = {}) {
    const sysPath = machine.partition(on, number);
    const links = [
      `/dev/disk/by-id/ata-${basename(on)}-part${number}`,
      `/dev/disk/by-partuuid/aa-0${number}`,
      `/dev/disk/by-label/${label?.replace(" ", "\\x20")}`,
      `/dev/disk/by-uuid/${uuid}`,
    ].join(" ");
    machine.write(sysPath, { uevent: `DEVLINKS=${links}\nID_FS_TYPE=${type}\nID_FS_UUID=${uuid}` });
    return blockDevice({
      disk: basename(on),
      partition: number,
      sysPath,
      links,
      fsLabel: label,
      fsUuid: uuid,
      usbParent,
    });
  }

  function stick(age = 60_000) {
    const sysPath = machine.plug(machine.rootHub(1), 1, { "power/connected_duration": age });
    return usbDevice({ sysPath, serial: "S1", interfaces: interfaces(":080650:") });
  }

  /** The VM's name, or why the host keeps the device. */
  async function outcome(device, selector, { file = {}, inVm = false, siblings = [] } = {}) {
    const rules = selector && { [`${device.kind}Passthrough`]: [rule("a", selector)] };
    const protection = (each, naming) => disks.reasonFor(each, { naming, inVm, probe: false });
    const verdict = (await decider({ ...rules, ...file }))(device, { protection, siblings });
    return verdict.to === "host" ? verdict.reason : (verdict.vms?.[0] ?? verdict.to);
  }
  const etc = (files) => machine.write(machine.roots.etc, files);
  return { machine, card, disk, partition, stick, outcome, etc, unread };
}

describe("a disk that the host runs from", () => {
  test("keeps its other partitions, unless a rule names exactly one", async () => {
    const { machine, partition, outcome } = setUp();
    const [efi, root] = [partition(1, { label: "EFI", uuid: "AB-12" }), partition(2, { uuid: "cd" })];
    const volume = machine.disk(null, "dm-0");
    machine.hold(root.sysPath, volume);
    machine.mount(volume, "/");
    const reason =
      "the host runs from /dev/sda, which backs the mount /; to give it to a VM anyway, name it by link or serial";
    for (const selector of [{ partition: 1 }, { label: "EFI" }]) expect(await outcome(efi, selector)).toBe(reason);
    const link = { link: "/dev/disk/by-id/ata-sda-part1" };
    for (const selector of [{ uuid: "ab-12" }, link, [{ label: "EFI" }, link]]) {
      expect(await outcome(efi, selector)).toBe("a");
    }
    expect(await outcome(root, { uuid: "cd" })).toBe("it backs the mount /");
    expect(await outcome(efi, { label: "EFI" }, { inVm: true })).toBe("a");
  });

  test("is not named by a UUID that its clone has too", async () => {
    const { machine, card, partition, outcome } = setUp();
    const efi = partition(1, { uuid: "AB-12" });
    const clone = partition(1, { uuid: "AB-12", on: machine.disk(card.sysPath, "sdb") });
    machine.mount(partition(2).sysPath, "/");
    expect(await outcome(efi, { uuid: "AB-12" })).toContain("the host runs from /dev/sda");
    expect(await outcome(clone, { uuid: "AB-12" })).toBe("a");
  });

  test.each([
    ["/nix", true],
    ["/run/live/medium", true],
    ["/run/media/ann/STICK", false],
    ["/mnt", false],
  ])("is known by a mount on %s: %s", async (path, isKept) => {
    const { machine, partition, outcome } = setUp();
    machine.mount(partition(2).sysPath, path);
    expect((await outcome(partition(1), { partition: 1 })) !== "a").toBe(isKept);
  });

  test("is known by a root on ZFS, whose mount names no disk", async () => {
    const { machine, disk, partition, outcome } = setUp();
    partition(2, { type: "zfs_member" });
    machine.mount(disk, "/", { type: "zfs", number: "0:30", source: "rpool/root" });
    expect(await outcome(partition(1), { partition: 1 })).toContain("the host runs from /dev/sda");
  });
});

test.each([
  ["fstab", "LABEL=My\\040backup /backup ext4 noauto 0 0"],
  ["fstab", '\ufeffUUID="AB-12"\t/backup vfat nofail\r'],
  ["fstab", "PARTUUID=AA-01 none swap sw"],
  ["fstab", "/dev/sda1 /backup auto noauto"],
  ["fstab", "/dev/sdx /pool btrfs device=/dev/sdy,device=/dev/disk/by-id/ata-sda-part1,noauto"],
  ["fstab", "/dev/sdx:/dev/sda1 /pool bcachefs noauto"],
  ["crypttab", "vault UUID=ab-12 none luks,noauto"],
  ["crypttab", "vault /dev/sdx /vault.key:UUID=ab-12 luks"],
  ["systemd/system/backup.mount", "[Mount]\nWhat=/dev/disk/by-label/My\\x20backup"],
])("/etc/%s keeps what it names as %j, with its disk and controller", async (file, text) => {
  const { card, disk, partition, outcome, etc } = setUp();
  const [named, other] = [partition(1, { label: "My backup", uuid: "AB-12" }), partition(2)];
  etc({ [file]: `${text}\n# /dev/sda2 /old ext4 defaults` });
  const kept = [
    await outcome(named, { label: "My backup" }),
    await outcome(blockDevice({ disk: "sda", sysPath: disk }), { partition: 0 }),
    await outcome(card, { deviceClass: 1 }),
  ];
  for (const reason of kept) expect(reason).toContain(`/etc/${file} names /dev/sda1`);
  expect([await outcome(other, { partition: 2 }), await outcome(card, { address: card.address })]).toEqual(["a", "a"]);
});

test.each(["LVM2_member", "linux_raid_member", "isw_raid_member", "zfs_member", "bcache", "ceph_bluestore"])(
  "an inactive %s stays, also behind USB",
  async (type) => {
    const { machine, partition, stick, outcome } = setUp();
    const usb = stick();
    const member = partition(1, { type, on: machine.disk(join(usb.sysPath, "host0"), "sdb"), usbParent: usb });
    const reason = `/dev/sdb1 belongs to a volume group, array or pool (${type})`;
    expect(await outcome(member, { partition: 1 })).toContain(reason);
    expect(await outcome(usb, { interfaceClass: 8 })).toContain(reason);
    expect(await outcome(usb, { serial: "S1" })).toBe("a");
    expect(await outcome(member, { serial: "S1", partition: 1 })).toBe("a");
  },
);

test("a stick that looks like a disk of the host's is still blocked", async () => {
  const { machine, partition, stick, outcome } = setUp({ guarded: true });
  const usb = stick();
  partition(1, { type: "LVM2_member", on: machine.disk(join(usb.sysPath, "host0"), "sdb") });
  const usbAuthorization = { enable: true, hostDeny: [{ interfaceClass: 8 }] };
  expect(await outcome(usb, null, { file: { usbAuthorization } })).toBe("blocked");
});

test("a card stays if a controller in its IOMMU group has such a disk", async () => {
  const { card, partition, outcome } = setUp();
  partition(1, { type: "LVM2_member" });
  const sound = pciDevice({ address: "0000:00:17.1" });
  expect(await outcome(sound, { address: sound.address }, { siblings: [card] })).toContain("LVM2_member");
});

test("a new USB disk is read first, but only while a disk of fstab is missing", async () => {
  const { machine, partition, stick, outcome, etc, unread } = setUp();
  const usb = stick(100);
  const loosely = () => outcome({ ...usb }, { interfaceClass: 8 });
  etc({ fstab: "UUID=cd / ext4" });
  machine.write(machine.roots.dev, { "disk/by-uuid/cd": "" });
  expect(await loosely()).toBe("a");

  etc({ fstab: "UUID=cd / ext4\nLABEL=BACKUP /backup ext4 nofail" });
  expect(await loosely()).toContain("udev has yet to read its disk");
  const backup = partition(1, { label: "BACKUP", on: machine.disk(join(usb.sysPath, "host0"), "sdb") });
  unread.add(backup.sysPath);
  expect(await loosely()).toContain("udev has yet to read its disk");
  unread.clear();
  expect(await loosely()).toContain("/etc/fstab names /dev/sdb1");
});

test.each([
  ["lvm/backup/data", 'data {\nid = "VG"\nphysical_volumes {\n\n\t\tpv0 {\n\t\t\tid = "Ab-12"', "lvm-pv-uuid-Ab-12"],
  ["mdadm/mdadm.conf", "ARRAY /dev/md0 metadata=1.2 UUID=0a:1b:2c:3d", "md-uuid-0a:1b:2c:3d"],
  ["zfs/zpool.cache", "path\0\0\0\x1c/dev/disk/by-id/usb-WD-part1\0\0", "usb-WD-part1"],
])("a new USB disk is read first while a member of /etc/%s is missing", async (file, text, link) => {
  const { machine, stick, outcome, etc } = setUp();
  const usb = stick(100);
  etc({ [file]: text });
  expect(await outcome(usb, { interfaceClass: 8 })).toContain("udev has yet to read its disk");
  machine.write(machine.roots.dev, { [`disk/by-id/${link}`]: "" });
  expect(await outcome(usb, { interfaceClass: 8 })).toBe("a");
});

test("a new USB disk is read first while an array is degraded", async () => {
  const { machine, stick, outcome } = setUp();
  machine.write(machine.disk(null, "md0"), { "md/degraded": 1 });
  expect(await outcome(stick(100), { interfaceClass: 8 })).toContain("udev has yet to read its disk");
});

test.each([
  ["has shown no disk for long", {}, 20_000],
  ["is kept from the host's drivers", { guarded: true }, 100],
])("a USB disk that %s does not wait", async (_case, options, age) => {
  const { stick, outcome, etc } = setUp(options);
  etc({ fstab: "LABEL=BACKUP /backup ext4 nofail" });
  expect(await outcome(stick(age), { interfaceClass: 8 })).toBe("a");
});

describe("a network card", () => {
  function withCards() {
    const all = setUp();
    const { machine } = all;
    const [wired, spare] = ["eth0", "eth1"].map((name, index) => {
      const address = `0000:0${index + 1}:00.0`;
      const sysPath = machine.pci(address);
      machine.link(join(machine.roots.sys, "class/net", name), machine.write(join(sysPath, "net", name), {}));
      return pciDevice({ address, sysPath, deviceClass: 2 });
    });
    machine.link(join(machine.roots.sys, "class/net/br0/lower_eth0"), join(wired.sysPath, "net/eth0"));
    machine.write(machine.roots.proc, {
      "net/route": "Iface Destination Gateway Flags RefCnt Use Metric Mask\nbr0 0002000A 00000000 0001 0 0 0 00FFFFFF",
      "net/ipv6_route": `fe80${"0".repeat(28)} 40 0 00 0 00000100 00000001 00000000 00000001 eth1`,
    });
    return { ...all, wired, spare };
  }

  test.each([
    ["NFS", (machine, disk) => machine.mount(disk, "/", { type: "nfs4", number: "0:30", source: "nas:/root" })],
    ["NBD", (machine) => machine.mount(machine.partition(machine.disk(null, "nbd0"), 1), "/")],
    ["iSCSI", (machine) => machine.mount(machine.disk(join(machine.roots.sys, "devices/host2/session1"), "sdb"), "/")],
  ])("stays while it may carry a root on %s", async (_name, mountRoot) => {
    const { machine, disk, wired, spare, outcome } = withCards();
    mountRoot(machine, disk);
    expect(await outcome(wired, { deviceClass: 2 })).toContain("may reach the mount / through it");
    expect(await outcome(spare, { deviceClass: 2 })).toBe("a");
    expect(await outcome(wired, { address: wired.address })).toBe("a");
  });

  test("goes from a host with a disk of its own, but not while that has a share mounted", async () => {
    const { machine, disk, wired, outcome } = withCards();
    machine.mount(disk, "/");
    expect(await outcome(wired, { deviceClass: 2 })).toBe("a");
    machine.mount(disk, "/mnt/nas", { type: "nfs4", number: "0:30", source: "nas:/films" });
    expect(await outcome(wired, { deviceClass: 2 })).toContain("may reach the mount /mnt/nas through it");
  });
});
