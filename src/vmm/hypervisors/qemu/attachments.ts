import type { Device, DeviceKind } from "../../../model/device.ts";
import type { Attachment } from "../../backend.ts";
import type { Qmp } from "../../qmp/qmp.ts";
import { deviceIdIn, type Entry, pathOf } from "./entries.ts";
import { ForeignEntries } from "./foreign.ts";
import { readInputObjects } from "./input-objects.ts";

const KIND_OF_DRIVER = new Map<string, DeviceKind>([
  ["usb-host", "usb"],
  ["vfio-pci", "pci"],
  ["virtio-input-host-pci", "evdev"],
  ["virtio-blk-pci", "block"],
]);

/** See `Backend.list`. */
export async function readAttachments(
  qmp: Qmp,
  pid: number,
  entries: readonly Entry[],
  present: readonly Device[],
): Promise<Attachment[]> {
  const unclaimed = new Map(present.map((device) => [device.id, device]));
  const own = await Promise.all(entries.map((entry) => ownAttachment(qmp, entry, unclaimed)));
  const others = entries.filter((_, index) => own[index] === null);
  const foreign = new ForeignEntries(qmp, pid, unclaimed);
  const [objects, disks, ...identified] = await Promise.all([
    readInputObjects(qmp, present),
    foreign.disks(others),
    ...others.map((entry) => foreign.identify(entry)),
  ]);
  return [...own, ...objects, ...identified, ...disks].filter((attachment) => attachment !== null);
}

async function ownAttachment(
  qmp: Qmp,
  { handle, driver }: Entry,
  unclaimed: Map<string, Device>,
): Promise<Attachment | null> {
  const kind = KIND_OF_DRIVER.get(driver);
  const id = deviceIdIn(handle);
  if (!kind || id === null) return null;
  // QEMU keeps the entry of a USB device that it has lost hold of, and sends no event.
  const live = unclaimed.delete(id) && (kind !== "usb" || (await qmp.property(pathOf(handle), "attached")) === true);
  return { handle, kind, deviceId: live ? id : null, ours: true };
}
