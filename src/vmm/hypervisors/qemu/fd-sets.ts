import { close, fstatSync, open } from "node:fs";
import { promisify } from "node:util";
import { errnoOf, Failure, messageOf } from "../../../common/failure.ts";
import { withTimeout } from "../../../common/wait.ts";
import { requirePresent } from "../../../devices/presence.ts";
import { readAttribute } from "../../../linux/sysfs.ts";
import type { BlockDevice, UsbDevice } from "../../../model/device.ts";
import type { Qmp, Reply } from "../../qmp/qmp.ts";

/** Opening wakes a sleeping device, and waits for a driver that is busy with it. */
const OPEN_TIMEOUT_MS = 10_000;
/** Marks our descriptor sets, so that one left by a crash can be told from the user's. */
const MARK = "vhotplug";
/** Far above the small numbers that QEMU and libvirt count through. */
const FIRST_SET_ID = 100_000_000;

const openAsync = promisify(open);

/** Opens the node of this very device: node names are reused, so it must still be there after the open. */
export async function openNode(device: UsbDevice | BlockDevice, flags: number): Promise<number> {
  const opening = openAsync(device.node, flags);
  try {
    const fd = await withTimeout(opening, OPEN_TIMEOUT_MS, () => new Error("it does not answer"));
    const number = readAttribute(device.sysPath, "dev");
    requirePresent(device);
    if (number !== null && number !== deviceNumber(fd)) throw new Error(`it is not device ${number}`);
    return fd;
  } catch (error) {
    closeWhenOpen(opening);
    requirePresent(device);
    const cause = errnoOf(error) ?? messageOf(error);
    if (cause === "EBUSY") throw new Failure("in_use", `${device.node} is in use on the host or in another VM`);
    throw Object.assign(new Failure("host_error", `cannot open ${device.node}: ${cause}`), { cause });
  }
}

export function closeWhenOpen(opening: Promise<number | null>): void {
  opening.then((fd) => fd !== null && close(fd, () => {})).catch(() => {});
}

/** As sysfs spells it. */
function deviceNumber(fd: number): string {
  const { rdev } = fstatSync(fd);
  return `${(rdev >>> 8) & 0xfff}:${(rdev & 0xff) | ((rdev >>> 12) & 0xfff00)}`;
}

/**
 * Gives QEMU a descriptor for the commands that `use` sends before its first `await`; QEMU keeps a copy of what
 * they open. The set's number is chosen here, so that no command has to wait for the reply to the one before.
 * Resolves with the reply to `add-fd` and the result of `use`.
 */
export async function withFdSet<T>(qmp: Qmp, fd: number, use: (path: string) => Promise<T>): Promise<[Reply, T]> {
  // Never the same twice: a paused QEMU before 9.1 keeps removed descriptors, and would open one of those.
  const id = FIRST_SET_ID + Math.floor(Math.random() * 8 * FIRST_SET_ID);
  const [added, result] = await Promise.all([
    qmp.send("add-fd", { "fdset-id": id, opaque: MARK }, { fd }),
    use(`/dev/fdset/${id}`),
    qmp.send("remove-fd", { "fdset-id": id }, { last: true }),
  ]);
  return [added, result];
}

/** A set's path means nothing to a user, and its random number would make a repeated refusal look new in the log. */
export function withNodeName(refusal: string, { node }: UsbDevice | BlockDevice): string {
  return refusal.replace(/\/dev\/fdset\/\d+/g, () => node);
}

/** Removes the sets of a `withFdSet` that was cut short. */
export async function removeLeftoverSets(qmp: Qmp): Promise<void> {
  const sets = (await qmp.send("query-fdsets")).return;
  if (!Array.isArray(sets)) return;
  for (const set of sets as { "fdset-id": number; fds: { opaque?: string }[] }[]) {
    if (set.fds.some(({ opaque }) => opaque === MARK)) await qmp.send("remove-fd", { "fdset-id": set["fdset-id"] });
  }
}
