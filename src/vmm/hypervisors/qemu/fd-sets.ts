import type { BlockDevice, UsbDevice } from "../../../model/device.ts";
import type { Qmp, Reply } from "../../qmp/qmp.ts";

/** Marks our descriptor sets, so that one left by a crash can be told from the user's. */
const MARK = "vhotplug";
/** Far above the small numbers that QEMU and libvirt count through. */
const FIRST_SET_ID = 100_000_000;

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
