import { existsSync, readlinkSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { listFolder, readAttribute, readLinkName } from "../linux/sysfs.ts";
import type { UdevRecord } from "../linux/udev.ts";
import type { DeviceReader } from "./reader.ts";

/** The sysfs paths of the devices that a reader may want. */
export function listCandidates(sysRoot: string, reader: Pick<DeviceReader, "subsystem" | "accepts">): string[] {
  const bus = join(sysRoot, "bus", reader.subsystem, "devices");
  const folder = existsSync(bus) ? bus : join(sysRoot, "class", reader.subsystem);
  return listFolder(folder)
    .flatMap((name) => followLink(folder, name) ?? [])
    .filter((sysPath) => reader.accepts?.(sysPath) ?? true);
}

/** Where a link in sysfs leads, at a fraction of the cost of realpath. `folder` must have no link in its own path. */
export function followLink(folder: string, name: string): string | null {
  try {
    const target = readlinkSync(`${folder}/${name}`);
    // The kernel's links go up and then down. `resolve` would take longer than the system call.
    const [, up, down] = /^((?:\.\.\/)+)([^.].*)$/.exec(target) ?? [];
    if (up === undefined) return resolve(folder, target);
    return [...folder.split("/").slice(0, -up.length / "../".length), down].join("/");
  } catch {
    return null;
  }
}

/** What the kernel alone says about a device, for machines without udev. */
export function kernelRecord(sysPath: string): UdevRecord | null {
  const uevent = readAttribute(sysPath, "uevent");
  if (uevent === null) return null;
  const properties = Object.fromEntries([...uevent.matchAll(/^(\w+)=(.*)$/gm)].map(([, key, value]) => [key, value]));
  return { sysPath, sysName: basename(sysPath), subsystem: readLinkName(sysPath, "subsystem") ?? "", properties };
}

/** udev writes a space as `\x20` in its _ENC properties, and as `_` in the others. */
export function decodeEscapes(text: string): string {
  return text.replace(/(?:\\x[0-9a-f]{2})+/g, (run) => Buffer.from(run.replaceAll("\\x", ""), "hex").toString());
}

/** udev lists them in another order each time, which would look like a change. */
export function sortedLinks({ DEVLINKS }: UdevRecord["properties"]): string | undefined {
  return DEVLINKS?.split(" ").sort().join(" ");
}
