// The devices in QEMU's tree of objects.
import type { Qmp, Reply } from "./qmp.ts";

const NAMED = "/machine/peripheral";
const UNNAMED = "/machine/peripheral-anon";

/** A device that QEMU was given, at its start or later. */
export interface Entry {
  /** Its id or, if it has none, its object path. `device_del` takes either. */
  handle: string;
  driver: string;
}

export function pathOf(handle: string): string {
  return handle.startsWith("/") ? handle : `${NAMED}/${handle}`;
}

export async function readEntries(qmp: Qmp): Promise<Entry[]> {
  const [named, unnamed] = await Promise.all([childrenOf(qmp, NAMED), childrenOf(qmp, UNNAMED)]);
  return [...named, ...unnamed.map(({ handle, driver }) => ({ handle: `${UNNAMED}/${handle}`, driver }))];
}

export async function hasEntry(qmp: Qmp, handle: string): Promise<boolean> {
  return (await qmp.property(pathOf(handle), "type")) !== undefined;
}

export async function childrenOf(qmp: Qmp, path: string): Promise<Entry[]> {
  const reply = await qmp.send("qom-list", { path });
  // Older releases make each of these folders only when it gets its first device.
  if (isNotFound(reply)) return [];
  if (!Array.isArray(reply.return)) throw new Error(`QEMU does not list ${path}: ${reply.error?.desc ?? "no list"}`);
  return (reply.return as { name: string; type: string }[]).flatMap(({ name, type }) => {
    const driver = /^child<(.+)>$/.exec(type)?.[1];
    return driver ? [{ handle: name, driver }] : [];
  });
}

export const isNotFound = ({ error }: Reply): boolean => error?.class === "DeviceNotFound";
