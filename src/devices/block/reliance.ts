// What the host relies on without having it in use. A rule can have such a device only by naming exactly that one.
import { basename, dirname, join } from "node:path";
import { routedInterfaces } from "../../linux/default-route.ts";
import { listDevices, listFolder, readAttribute } from "../../linux/sysfs.ts";
import type { UdevRecord } from "../../linux/udev.ts";
import type { Device } from "../../model/device.ts";
import { decodeEscapes } from "../../model/udev-text.ts";
import { hasOnlyClasses, USB_CLASSES } from "../../model/usb-classes.ts";
import { nodeOf, nvmeControllersOf } from "./topology.ts";
import { BlockUsage, type Roots, readMounts, type Use, unescapePath } from "./usage.ts";

/** Where people and desktops mount what comes and goes. The host runs from its other mounts, and from its swap. */
const CASUAL_MOUNT = /^\/(mnt|media|run\/media)(\/|$)/;
const NETWORK_FILE_SYSTEM = /^(nfs4?|cifs|smb3|ceph|lustre|fuse\.(glusterfs|sshfs))$/;
/** NBD, Ceph, ATA over Ethernet, iSCSI and NVMe over Fabrics, by sysfs path. */
const NETWORK_DISK = /\/(nbd\d+|rbd\d+|etherd!.*)$|\/session\d+\/|\/nvme-fabrics\//;
const NEVER_NETWORK = [USB_CLASSES.audio, USB_CLASSES.hid, USB_CLASSES["mass-storage"], USB_CLASSES.video];
/** As blkid names them: LVM2_member, linux_raid_member, zfs_member and the firmware's RAID formats among them. */
const MEMBER_TYPE = /_member$|^(bcache|ceph_bluestore|drbd|stratis)$/;

const TABLES = ["fstab", "crypttab", "veritytab", "integritytab"];
const NAME_START = "(?:(?:PART)?(?:UUID|LABEL)|ID)=|/dev/";
/** A device's name as a field of a table, or inside one, as in `device=/dev/sdb,noatime` or `/key:LABEL=keys`. */
const DEVICE_NAME = new RegExp(`(?<!\\S)(?:${NAME_START})(?:"[^"]*"|\\S+)|(?<=[=:])(?:${NAME_START})[^\\s,]+`, "g");

/** The file that names each device, by the device's path in /dev in lower case. */
type Tables = Map<string, string>;

export function readTables({ etc }: Roots): Tables {
  const filesIn = (folder: string): string[] => listFolder(join(etc, folder)).map((name) => `${folder}/${name}`);
  const tables: Tables = new Map();
  const read = (files: string[], pattern: RegExp, pathOf: (name: string) => string): void => {
    for (const file of files) {
      // bcachefs lists its devices with colons between them.
      const text = (readAttribute(etc, file) ?? "").replace(/^[ \t]*[#;].*/gm, "").replaceAll(":/dev/", " /dev/");
      for (const name of text.match(pattern) ?? []) tables.set(plainPath(pathOf(name)), `/etc/${file}`);
    }
  };
  const units = filesIn("systemd/system").filter((name) => /\.(mount|swap)$/.test(name));
  read([...TABLES, ...units], DEVICE_NAME, (name) =>
    unescapePath(name.replace(/^(\w+)=/, "/dev/disk/by-$1/").replace(/["']/g, "")),
  );
  read(filesIn("lvm/backup"), /(?<=\bpv\d+ \{\s+id = ")[^"]+/g, (id) => `/dev/disk/by-id/lvm-pv-uuid-${id}`);
  read(["mdadm.conf", "mdadm/mdadm.conf"], /(?<=\bUUID=)[\da-f:]+/gi, (id) => `/dev/disk/by-id/md-uuid-${id}`);
  read(["zfs/zpool.cache"], /\/dev\/disk\/[!-~]+/g, (path) => path);
  return tables;
}

/** Whether an array lacks a member, or the tables name a disk by its contents or serial number that is not there. */
export function missesDisk(tables: Tables, { dev, sys }: Roots): boolean {
  const links = (folder: string): string[] => listFolder(join(dev, "disk", basename(folder))).map(plainPath);
  const isAbsent = (path: string): boolean =>
    path.startsWith("/dev/disk/") && !links(dirname(path)).includes(basename(path));
  const isDegraded = (name: string): boolean =>
    name.startsWith("md") && Number(readAttribute(join(sys, "block", name), "md/degraded")) > 0;
  return [...tables.keys()].some(isAbsent) || listFolder(join(sys, "block")).some(isDegraded);
}

/** Why the host relies on a disk or partition, going by udev's record of it. */
export function relianceOnVolume({ sysName, properties }: UdevRecord, tables: Tables): string | null {
  const node = nodeOf(sysName);
  const paths = [node, ...(properties.DEVLINKS?.split(" ") ?? [])];
  const table = paths.map((path) => tables.get(plainPath(path))).find(Boolean);
  if (table !== undefined) return `${table} names ${node}`;
  const type = properties.ID_FS_TYPE ?? "";
  return MEMBER_TYPE.test(type) ? `${node} belongs to a volume group, array or pool (${type})` : null;
}

/** Why the host relies on all of a disk, of which it has a part in use. `records` are those of its partitions. */
export function relianceOnDisk(disk: string, records: UdevRecord[], roots: Roots): string | null {
  // A ZFS mount names no disk.
  const isInPool = records.some(({ properties }) => properties.ID_FS_TYPE === "zfs_member");
  const isRootPool =
    isInPool && readMounts(roots.proc, "self").some(({ type, path }) => type === "zfs" && path === "/");
  const use = isRootPool ? "the mount /" : new BlockUsage(roots).usesOf(disk).find(isSystemUse)?.text;
  return use === undefined ? null : `the host runs from ${nodeOf(basename(disk))}, which backs ${use}`;
}

/** Any card with a route may be the way to the server, now or after a failover. */
export function relianceOnNetwork(device: Device, roots: Roots): string | null {
  if (!mayHaveNetworkInterface(device)) return null;
  const isOnDevice = (path: string): boolean => path.startsWith(`${device.sysPath}/`);
  if (!listDevices(roots.sys, "net").some(isOnDevice)) return null;
  if (!routedInterfaces(dirname(roots.sys)).some(isOnDevice)) return null;
  const isRemote = (path: string): boolean =>
    [path, ...nvmeControllersOf(path)].some((each) => NETWORK_DISK.test(each));
  const disks = listDevices(roots.sys, "block").filter(isRemote);
  const share = readMounts(roots.proc, "self").find(({ type }) => NETWORK_FILE_SYSTEM.test(type));
  const diskUse = disks.length > 0 ? new BlockUsage(roots).firstUseOf(disks) : undefined;
  const use = share ? `the mount ${share.path}` : diskUse;
  return use ? `the host uses storage on the network, and may reach ${use} through it` : null;
}

/** Spares most plugs a look at all the host's interfaces. Any PCI card may be a controller with an adapter on it. */
function mayHaveNetworkInterface(device: Device): boolean {
  return device.kind === "usb" ? !hasOnlyClasses(device, NEVER_NETWORK) : device.kind === "pci";
}

function isSystemUse({ mount = "" }: Use): boolean {
  return !CASUAL_MOUNT.test(mount);
}

function plainPath(path: string): string {
  return decodeEscapes(path).toLowerCase();
}
