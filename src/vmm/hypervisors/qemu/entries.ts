import { DEVICE_KINDS, type Device } from "../../../model/device.ts";
import type { Attachment } from "../../backend.ts";
import type { Qmp } from "../../qmp/qmp.ts";

const NAMED = "/machine/peripheral";
const UNNAMED = "/machine/peripheral-anon";
const OUR_HANDLE = new RegExp(`^vhp-((?:${DEVICE_KINDS.join("|")})-[\\w-]+-\\w+)$`);

/** A device that QEMU was given, at its start or later. */
export interface Entry {
  /** Its id or, if it has none, its object path. `device_del` takes either. */
  handle: string;
  driver: string;
}

export function handleFor(device: Device): string {
  return `vhp-${device.id}`;
}

export function attachmentFor(device: Device): Attachment {
  return { handle: handleFor(device), kind: device.kind, deviceId: device.id, ours: true };
}

/** The reverse of `handleFor`. The `vhp-pci-N` and `vhp-evdev-N` of a VM's command line name no device. */
export function deviceIdIn(handle: string): string | null {
  return OUR_HANDLE.exec(handle)?.[1] ?? null;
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
  if (reply.error?.class === "DeviceNotFound") return [];
  if (!Array.isArray(reply.return)) throw new Error(`QEMU does not list ${path}: ${reply.error?.desc ?? "no list"}`);
  return (reply.return as { name: string; type: string }[]).flatMap(({ name, type }) => {
    const driver = /^child<(.+)>$/.exec(type)?.[1];
    return driver ? [{ handle: name, driver }] : [];
  });
}
