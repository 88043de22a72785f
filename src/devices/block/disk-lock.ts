// The kernel refuses to mount a disk while somebody has it open exclusively. Most hypervisors open a disk by its path,
// and not exclusively. So the daemon opens it, and makes that file the backing of an empty loop device, which keeps it
// open whatever becomes of the daemon.
import { constants, promises } from "node:fs";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { SerialQueue } from "../../common/serial-queue.ts";
import { waitUntil } from "../../common/wait.ts";
import { ioctl } from "../../linux/libc.ts";
import { listFolder, readAttribute } from "../../linux/sysfs.ts";
import type { BlockDevice } from "../../model/device.ts";
import type { Journal } from "../../state/journal.ts";
import type { Handover } from "../host.ts";
import { closeWhenOpen, openNode } from "../nodes.ts";

const LOOP_CTL_GET_FREE = 0x4c82;
const LOOP_CONFIGURE = 0x4c0a;
const LOOP_CLR_FD = 0x4c01;
/** The size of `struct loop_config`, and the place of its `lo_offset`. */
const LOOP_CONFIG = { bytes: 304, offsetAt: 32 };
/** A lock's offset is this plus the numbers in the disk's id, which leaves it empty and tells whose it is. */
const BEYOND_ANY_DISK = 2n ** 62n;
/** A loop device lasts until its last user has closed it, and udev may be reading it. */
const CLEAR_TIMEOUT_MS = 5000;

/** One at a time, or two locks would pick the same free loop device. */
const configuring = new SerialQueue();

/**
 * Notes in `lent` which disks a hypervisor has, and keeps the host from mounting them. With `byDescriptor`, the
 * hypervisor gets an exclusive descriptor of its own, so only a disk that it opened by itself needs a lock.
 */
export function diskHandover(lent: Journal<string>, { byDescriptor = false } = {}): Handover {
  return {
    sticky: false,
    async take(device, { live }) {
      if (device.kind !== "block") return;
      if (lent.get(device.id) === undefined) lent.set(device.id, device.sysPath);
      if (byDescriptor && !live) return;
      await lockDisk(device).catch((error: unknown) => {
        if (!(byDescriptor && error instanceof Failure && error.code === "in_use")) throw error;
      });
    },
    async release({ id, kind }) {
      if (kind !== "block") return;
      await unlockDisk(id);
      lent.delete(id);
    },
  };
}

/** Whether the loop device with this sysfs folder is a lock, and so no use of the disk by the host. */
export function isDiskLock(loopPath: string): boolean {
  return offsetOf(loopPath) >= BEYOND_ANY_DISK;
}

async function lockDisk(device: BlockDevice): Promise<void> {
  if (findLock(device.id) !== undefined) return;
  // When a writer closes a disk, udev reads its partitions and labels again, which the guest may have changed.
  const opening = openNode(device, constants.O_EXCL | constants.O_RDWR).catch((error: Error) =>
    error.cause === "EROFS" ? openNode(device, constants.O_EXCL) : Promise.reject(error),
  );
  const config = Buffer.alloc(LOOP_CONFIG.bytes);
  config.writeUInt32LE(await opening);
  config.writeBigUInt64LE(offsetFor(device.id), LOOP_CONFIG.offsetAt);
  try {
    await configuring.run(async () => {
      const number = await request("loop-control", LOOP_CTL_GET_FREE);
      await request(`loop${number}`, LOOP_CONFIGURE, config);
    });
  } catch (error) {
    const cause = `no loop device (${errnoOf(error) ?? messageOf(error)}); load the loop module, on Linux 5.8 or later`;
    throw new Failure("host_error", `cannot keep the host from mounting ${device.node}: ${cause}`);
  } finally {
    closeWhenOpen(opening);
  }
}

export async function unlockDisk(deviceId: string): Promise<void> {
  const loop = findLock(deviceId);
  if (loop === undefined) return;
  await request(loop, LOOP_CLR_FD);
  if (await waitUntil(() => findLock(deviceId) === undefined, CLEAR_TIMEOUT_MS)) return;
  throw new Failure("timeout", `a program has /dev/${loop} open, which keeps the host from mounting the disk`);
}

function findLock(deviceId: string): string | undefined {
  const wanted = offsetFor(deviceId);
  return listFolder("/sys/block").find((name) => name.startsWith("loop") && offsetOf(`/sys/block/${name}`) === wanted);
}

function offsetFor(deviceId: string): bigint {
  const [, inode = 0, medium = 0] = /-(\d+)(?:-(\d+))?$/.exec(deviceId) ?? [];
  return BEYOND_ANY_DISK + (BigInt(medium) << 32n) + BigInt(inode);
}

function offsetOf(loopPath: string): bigint {
  return BigInt(readAttribute(loopPath, "loop/offset") ?? 0);
}

/** The close is off the main thread, since the last one of a lock waits for the disk. */
async function request(name: string, command: number, argument: Buffer | null = null): Promise<number> {
  const file = await promises.open(`/dev/${name}`, "r");
  try {
    return ioctl(file.fd, command, argument);
  } finally {
    await file.close();
  }
}
