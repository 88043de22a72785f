import { realpathSync } from "node:fs";
import { basename, join } from "node:path";
import { orNull } from "../../common/failure.ts";
import { listFolder, readAttribute } from "../../linux/sysfs.ts";
import { isDiskLock } from "./disk-lock.ts";
import { diskOf, partitionsOf } from "./topology.ts";

export interface Roots {
  sys: string;
  proc: string;
  dev: string;
  etc: string;
}

/** A mount or swap space. */
export interface Use {
  mount?: string;
  /** Such as "the mount /home". */
  text: string;
}

export interface Mount {
  /** The device number, such as `8:1`. */
  number: string;
  path: string;
  type: string;
  source: string;
}

/** The mounts that one process sees. */
export function readMounts(procRoot: string, pid: string): Mount[] {
  return readTable(procRoot, `${pid}/mountinfo`).flatMap((fields) => {
    const [, , number, , path = ""] = fields;
    const [type = "", source = ""] = fields.slice(fields.indexOf("-", 6) + 1);
    return number === undefined ? [] : { number, path: unescapePath(path), type, source };
  });
}

/** What the host does with its block devices at one moment. Inside, they go by kernel name, such as `sda1` or `dm-0`. */
export class BlockUsage {
  private readonly mountsByNumber = new Map<string, string>();
  private readonly mountsByName = new Map<string, string>();
  private readonly swaps: Set<string | null>;
  private readonly loops: [loop: string, backing: string | null][];

  constructor(private readonly roots: Roots) {
    this.indexMounts();
    this.swaps = new Set(readTable(roots.proc, "swaps").map(([path = ""]) => this.nameOf(unescapePath(path))));
    this.loops = listFolder(join(roots.sys, "block"))
      .filter((name) => name.startsWith("loop") && !isDiskLock(this.folderOf(name)))
      .map((loop) => [loop, this.nameOf(readAttribute(this.folderOf(loop), "loop/backing_file") ?? "")]);
  }

  /**
   * The uses of the device, a partition of it or anything stacked on these. A partition also shares any use of its
   * disk as a whole. A file that is used as swap or for a loop device needs no rule of its own, since its file
   * system is mounted.
   */
  usesOf(sysPath: string): Use[] {
    const [name, disk] = [basename(sysPath), basename(diskOf(sysPath))];
    return [disk, ...this.stackOn([name, ...this.holdersOf(disk)])].flatMap((layer) => {
      const number = readAttribute(this.folderOf(layer), "dev") ?? "";
      const mount = this.mountsByNumber.get(number) ?? this.mountsByName.get(layer);
      if (mount !== undefined) return { mount, text: `the mount ${mount}` };
      return this.swaps.has(layer) ? { text: `the swap space /dev/${layer}` } : [];
    });
  }

  firstUseOf(sysPaths: readonly string[]): string | undefined {
    return sysPaths.flatMap((path) => this.usesOf(path))[0]?.text;
  }

  /** A device-mapper, RAID or loop device that is built on it, a partition of it or its disk, mounted or not. */
  holderOf(sysPath: string): string | null {
    const [name, disk] = [basename(sysPath), basename(diskOf(sysPath))];
    const holder = [name, ...this.partitionsOf(name), disk].flatMap((part) => this.holdersOf(part))[0];
    if (holder === undefined) return null;
    const mapped = readAttribute(this.folderOf(holder), "dm/name");
    return mapped === null ? `/dev/${holder}` : `/dev/mapper/${mapped}`;
  }

  private stackOn(names: readonly string[]): Set<string> {
    const layers = new Set(names);
    for (const layer of layers) {
      for (const above of [...this.partitionsOf(layer), ...this.holdersOf(layer)]) layers.add(above);
    }
    return layers;
  }

  private partitionsOf(name: string): string[] {
    return partitionsOf(this.folderOf(name)).map((path) => basename(path));
  }

  private holdersOf(name: string): string[] {
    const loops = this.loops.filter(([, backing]) => backing === name).map(([loop]) => loop);
    return [...listFolder(join(this.folderOf(name), "holders")), ...loops];
  }

  private indexMounts(): void {
    // Backwards, so that a device's first mount is the one that stays.
    for (const { number, path: mount, type, source } of readMounts(this.roots.proc, "self").reverse()) {
      this.mountsByNumber.set(number, mount);
      // btrfs and bcachefs have numbers of their own. The source of a plain FUSE mount is whatever a user says.
      if (!number.startsWith("0:") || /^fuse(\.|$)/.test(type)) continue;
      for (const name of source.split(":").flatMap((node) => this.nameOf(unescapePath(node)) ?? [])) {
        for (const member of type === "btrfs" ? this.btrfsMembers(name) : [name]) this.mountsByName.set(member, mount);
      }
    }
  }

  /** A mount names only one of its file system's devices. */
  private btrfsMembers(name: string): string[] {
    const folder = join(this.roots.sys, "fs/btrfs");
    const fileSystems = listFolder(folder).map((uuid) => listFolder(join(folder, uuid, "devices")));
    return fileSystems.find((members) => members.includes(name)) ?? [name];
  }

  private nameOf(node: string): string | null {
    if (!node.startsWith("/dev/")) return null;
    const path = join(this.roots.dev, node.slice("/dev/".length));
    return basename(orNull(() => realpathSync.native(path)) ?? node);
  }

  private folderOf(name: string): string {
    return join(this.roots.sys, "class/block", name);
  }
}

function readTable(procRoot: string, file: string): string[][] {
  return (readAttribute(procRoot, file) ?? "").split("\n").map((line) => line.split(/[ \t]+/));
}

export function unescapePath(path: string): string {
  return path.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)));
}
