import { constants, statSync } from "node:fs";
import { Failure } from "../../../common/failure.ts";
import { waitUntil } from "../../../common/wait.ts";
import { openNode } from "../../../devices/nodes.ts";
import type { BlockDevice } from "../../../model/device.ts";
import type { Attachment, AttachOptions } from "../../backend.ts";
import type { Entry } from "../../qmp/objects.ts";
import { type Qmp, refusalOf } from "../../qmp/qmp.ts";
import { isReadOnly, sectorSizes } from "../../shared/disks.ts";
import { attachmentFor, handleFor } from "./entries.ts";
import { withFdSet, withNodeName } from "./fd-sets.ts";
import { addToFirstBus, noFreePort, openBuses } from "./pci.ts";

const NODE_PREFIX = "vhp-disk-";
const MAX_NODE_NAME_LENGTH = 31;
/** QEMU lets go of a removed device's disk a moment after the device. */
const RELEASE_TIMEOUT_MS = 2_000;

/** Keeps the end of the handle, which has the part that makes it unique. */
export function nodeNameFor(handle: string): string {
  return NODE_PREFIX + handle.slice(NODE_PREFIX.length - MAX_NODE_NAME_LENGTH);
}

/**
 * Without direct I/O, a guest's writes wait in the host's page cache and are lost when the stick is pulled: unmounting
 * FAT sends no flush. Every block device supports it; other files may not.
 */
function supportsDirectIo({ node }: BlockDevice): boolean {
  return statSync(node, { throwIfNoEntry: false })?.isBlockDevice() ?? true;
}

/**
 * The kernel enforces both promises for as long as QEMU has the descriptor: a read-only one cannot write, and an
 * exclusive one keeps the host from mounting the disk.
 */
export function openBlockNode(device: BlockDevice, options: AttachOptions): Promise<number> {
  const access = isReadOnly(device, options) ? constants.O_RDONLY : constants.O_RDWR;
  return openNode(device, access | constants.O_EXCL | (supportsDirectIo(device) ? constants.O_DIRECT : 0));
}

export async function attachBlock(
  qmp: Qmp,
  device: BlockDevice,
  options: AttachOptions,
  fd: number,
): Promise<Attachment> {
  const id = handleFor(device);
  const drive = nodeNameFor(id);
  const buses = await openBuses(qmp);
  if (buses.length === 0) throw noFreePort();
  // The format is stated, since a probe would trust a header that a guest may have written.
  const node = { driver: "raw", "node-name": drive, "read-only": isReadOnly(device, options) };
  const cache = { direct: supportsDirectIo(device) };
  const [lent, added] = await withFdSet(qmp, fd, (filename) =>
    qmp.send("blockdev-add", { ...node, cache, file: { driver: "host_device", filename, cache } }),
  );
  if (lent.error) {
    throw new Failure(
      "vm_refused",
      `QEMU does not accept a file descriptor: ${refusalOf(lent)}; use its own socket, not a proxy`,
    );
  }
  const refusal = refusalOf(added);
  if (refusal !== null) throw new Failure("vm_refused", `QEMU refused the disk: ${withNodeName(refusal, device)}`);
  try {
    // By default a failed write can pause the whole VM.
    const errors = { werror: "report", rerror: "report" };
    await addToFirstBus(qmp, buses, { driver: "virtio-blk-pci", id, drive, ...errors, ...sectorSizes(device) });
  } catch (error) {
    if (!qmp.stalled) await removeDisk(qmp, drive);
    throw error;
  }
  return attachmentFor(device);
}

/** Closes our disks that no device uses: after a crash, or when the guest let go while nobody was looking. */
export async function removeLeftoverDisks(qmp: Qmp, entries: readonly Entry[]): Promise<void> {
  const nodes = (await qmp.send("query-named-block-nodes", { flat: true })).return;
  if (!Array.isArray(nodes)) return;
  const used = new Set(entries.map(({ handle }) => nodeNameFor(handle)));
  for (const { "node-name": name } of nodes as { "node-name": string }[]) {
    if (name.startsWith(NODE_PREFIX) && !used.has(name)) await removeDisk(qmp, name);
  }
}

/** Closes the disk behind a device that is gone. */
export async function removeDisk(qmp: Qmp, name: string): Promise<void> {
  let refusal: string | null = null;
  const removed = await waitUntil(async () => {
    refusal = refusalOf(await qmp.send("blockdev-del", { "node-name": name }));
    return refusal === null || /(Failed to|Cannot) find node/.test(refusal);
  }, RELEASE_TIMEOUT_MS);
  if (!removed) throw new Failure("vm_refused", `QEMU keeps the disk open: ${refusal}`);
}
