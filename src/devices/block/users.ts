// Who uses a disk in a way that the host's mount table does not show. Nothing here opens the disk.
import { basename, join } from "node:path";
import { printable } from "../../common/text.ts";
import { describeOpener, type Opener, openersOf, programOf } from "../../linux/open-files.ts";
import { listFolder, readAttribute, readLinkName } from "../../linux/sysfs.ts";
import { listDisks, nodeOf, partitionsOf } from "./topology.ts";
import { type Roots, readMounts } from "./usage.ts";

/** udev reads every new or changed disk for a moment, and loses nothing if the disk leaves. */
const UDEV = /^(\(udev-worker\)|(systemd-)?udevd)$/;

export class DiskUsers {
  /** One look at /proc serves all the disks that are decided in one turn of the event loop. */
  private openers: Map<string, Opener[]> | undefined;
  private mounts: Map<string, string> | undefined;
  /** By node. While that process still has it open, the others need not be read. */
  private readonly lastPids = new Map<string, number>();

  constructor(private readonly roots: Roots) {}

  /** A phrase such as "dd (pid 812) has /dev/sdb open", for disks and partitions that go by kernel name. */
  find(names: readonly string[]): string | null {
    if (names.length === 0) return null;
    return this.findOpener(names) ?? this.findByNumber(names);
  }

  private findOpener(names: readonly string[]): string | null {
    const nodes = names.flatMap((name) => this.nodesOf(name));
    const pids = nodes.flatMap((node) => this.lastPids.get(node) ?? []);
    for (const node of nodes) this.lastPids.delete(node);
    return this.pickOpener(nodes, openersOf(nodes, pids)) ?? this.pickOpener(nodes, this.allOpeners());
  }

  private pickOpener(nodes: readonly string[], openers: Map<string, Opener[]>): string | null {
    for (const node of nodes) {
      const opener = openers.get(node)?.find(({ program }) => !UDEV.test(program));
      if (!opener) continue;
      this.lastPids.set(node, opener.pid);
      return `${describeOpener(opener)} has ${node.replace(this.roots.dev, "/dev")} open`;
    }
    return null;
  }

  private allOpeners(): Map<string, Opener[]> {
    if (this.openers) return this.openers;
    const paths = listDisks(this.roots.sys).flatMap((disk) => [disk, ...partitionsOf(disk)]);
    this.openers = openersOf(paths.flatMap((path) => this.nodesOf(basename(path))));
    setImmediate(() => {
      this.openers = this.mounts = undefined;
    });
    return this.openers;
  }

  /** With the nodes that take raw SCSI or NVMe commands for it, which hypervisors and CD writers use. */
  private nodesOf(name: string): string[] {
    const scsi = listFolder(join(this.roots.sys, "class/block", name, "device/scsi_generic"));
    const nvme = /^nvme\d+n\d+$/.test(name) ? [name.replace("nvme", "ng")] : [];
    return [name, ...scsi, ...nvme].map((each) => nodeOf(each, this.roots.dev));
  }

  private findByNumber(names: readonly string[]): string | null {
    this.mounts ??= mountsOfOtherNamespaces(this.roots);
    const domains = xenDomains(this.roots);
    for (const name of names) {
      const number = readAttribute(join(this.roots.sys, "class/block", name), "dev") ?? "";
      const [mount, domain] = [this.mounts.get(number), domains.get(number)];
      if (mount !== undefined) return `it backs ${mount}`;
      if (domain !== undefined) return `Xen domain ${domain} has ${nodeOf(name)} open`;
    }
    return null;
  }
}

/** By device number, such as "the mount /data in the namespace of postgres (pid 812)". */
function mountsOfOtherNamespaces({ proc }: Roots): Map<string, string> {
  const mounts = new Map<string, string>();
  const seen = new Set([null, readLinkName(proc, "self/ns/mnt")]);
  for (const pid of listFolder(proc).map(Number).filter(Number.isInteger)) {
    const namespace = readLinkName(proc, `${pid}/ns/mnt`);
    if (seen.has(namespace)) continue;
    seen.add(namespace);
    const owner = describeOpener({ pid, program: programOf(pid) });
    for (const { number, path } of readMounts(proc, String(pid))) {
      if (!mounts.has(number)) mounts.set(number, `the mount ${printable(path)} in the namespace of ${owner}`);
    }
  }
  return mounts;
}

/** The id of the domain that has each device number. blkback opens a disk inside the kernel, and not exclusively. */
function xenDomains({ sys }: Roots): Map<string, string> {
  const folder = join(sys, "bus/xen-backend/devices");
  const domains = new Map<string, string>();
  for (const name of listFolder(folder)) {
    const domain = /^vbd-(\d+)-/.exec(name)?.[1];
    const hexNumber = domain && readAttribute(join(folder, name), "physical_device");
    const number = hexNumber?.replace(/\w+/g, (digits) => String(Number.parseInt(digits, 16)));
    if (domain && number) domains.set(number, domain);
  }
  return domains;
}
