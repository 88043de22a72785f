// The QEMU behind a running domain, as the host's kernel shows it.
import { chmodSync, chownSync, lstatSync, statSync, unlinkSync } from "node:fs";
import { openersOf, seesEveryProcess } from "../../../linux/open-files.ts";
import { listFolder, readAttribute } from "../../../linux/sysfs.ts";
import type { VmRun } from "../../backend.ts";
import { ALIAS_PREFIX } from "./device-xml.ts";
import type { Entry, LiveDomain } from "./domain-xml.ts";

const STATE_FOLDER = "/run/libvirt/qemu";

/** libvirt names a domain's UUID on the command line of its QEMU. */
export function runOfDomain({ id, uuid }: LiveDomain): VmRun {
  return { id, owns: (pid) => readAttribute(`/proc/${pid}`, "cmdline")?.includes(`\0-uuid\0${uuid}\0`) ?? null };
}

/** Whether it has the device open that this node leads to now. Null if that cannot be told. */
export function hasOpen(domain: LiveDomain, node: string): boolean | null {
  const { owns } = runOfDomain(domain);
  const openers = openersOf([node]).get(node) ?? [];
  if (openers.some(({ pid }) => owns(pid))) return true;
  return seesEveryProcess() && !domain.isStarting ? false : null;
}

/**
 * Takes the node of an entry of ours out of the private /dev that libvirt gives QEMU. What QEMU has open stays open.
 * libvirt withdraws access by the entry's path, which leads nowhere after an unplug, so QEMU could otherwise open the
 * next device with that number. `inUse` has the nodes that other entries need.
 */
export function removeNode(
  domain: LiveDomain,
  { alias, kind }: Pick<Entry, "alias" | "kind">,
  inUse: readonly unknown[],
): void {
  // Not by the domain's name, which libvirt escapes there.
  const pidFiles = listFolder(STATE_FOLDER).filter((name) => name.endsWith(".pid"));
  const pid = pidFiles.map((name) => Number(readAttribute(STATE_FOLDER, name))).find(runOfDomain(domain).owns);
  if (domain.isStarting || pid === undefined) return;
  const root = `/proc/${pid}/root`;
  const folder = kind === "evdev" ? "/dev/input" : "/dev";
  const file = listFolder(root + folder).find((one) => alias.startsWith(`${ALIAS_PREFIX}${kind}-${one}-`));
  if (file === undefined || inUse.includes(`${folder}/${file}`)) return;
  const path = `${root}${folder}/${file}`;
  const node = lstatSync(path);
  // With `namespaces = []` in qemu.conf, this is the host's own node, which goes with its device.
  if (node.dev === statSync("/dev").dev || !(node.isCharacterDevice() || node.isBlockDevice())) return;
  // QEMU may have kept a handle on the node, through which it could open it again.
  chownSync(path, 0, 0);
  chmodSync(path, 0);
  unlinkSync(path);
}
