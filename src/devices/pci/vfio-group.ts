import { closeSync, existsSync, openSync, statSync } from "node:fs";
import { join } from "node:path";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import { readAttribute } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";

export const LINUX_VFIO = {
  sys: "/sys",
  dev: "/dev",
  udevData: "/run/udev/data",
  /** How long a new group node may take to become usable. */
  nodeTimeoutMs: 15_000,
  /** How long a hypervisor that has given a card up may take to close its group. */
  closeTimeoutMs: 2_000,
};

export type VfioSystem = typeof LINUX_VFIO;

/** A hypervisor that is not root can open the node only after udev has set its owner and mode. */
export async function waitForGroupNode(card: PciDevice, system: VfioSystem): Promise<void> {
  if (await waitUntil(() => whyUnusable(card, system) === null, system.nodeTimeoutMs)) return;
  const cause = whyUnusable(card, system);
  if (cause === null) return;
  throw new Failure("timeout", `${card.label} is not ready after ${system.nodeTimeoutMs / 1000} s: ${cause}`);
}

/** Unbinding vfio-pci blocks, beyond any signal, for as long as a process has the card open. */
export async function requireUnusedGroup(card: PciDevice, system: VfioSystem): Promise<void> {
  const node = groupNode(card, system);
  if (await waitUntil(() => !isOpenElsewhere(node), system.closeTimeoutMs)) return;
  throw new Failure("in_use", `${card.label} is still in use: a VM has ${node} open; detach the card or stop that VM`);
}

function groupNode(card: PciDevice, system: VfioSystem): string {
  return join(system.dev, "vfio", String(card.iommuGroup));
}

function whyUnusable(card: PciDevice, system: VfioSystem): string | null {
  const node = groupNode(card, system);
  const created = statSync(node, { throwIfNoEntry: false })?.mtimeMs;
  if (created === undefined) return `${node} has not appeared; see the kernel log`;
  if (!existsSync(system.udevData)) return null;
  const record = `c${readAttribute(join(system.sys, "class/vfio", String(card.iommuGroup)), "dev")}`;
  // An older record is that of an earlier node with the same number.
  const recorded = statSync(join(system.udevData, record), { throwIfNoEntry: false })?.mtimeMs ?? 0;
  const finished = recorded >= created && !readAttribute(system.udevData, record)?.includes("E:ID_PROCESSING=1");
  return finished ? null : `udev has not finished with ${node}; look for a slow udev rule`;
}

/** The kernel lets one process at a time open a group. */
function isOpenElsewhere(node: string): boolean {
  try {
    closeSync(openSync(node, "r+"));
    return false;
  } catch (error) {
    const errno = errnoOf(error);
    if (errno === "EBUSY" || errno === "ENOENT") return errno === "EBUSY";
    throw new Failure("host_error", `cannot tell whether a VM uses ${node}: ${messageOf(error)}`);
  }
}
