// Input devices that QEMU reads with input-linux. They are objects, not devices, and their handle is their path.
import { Failure } from "../../../common/failure.ts";
import { requirePresent } from "../../../linux/sysfs.ts";
import type { Device, EvdevDevice } from "../../../model/device.ts";
import type { GrabToggle } from "../../../model/verdict.ts";
import type { Attachment } from "../../backend.ts";
import { childrenOf, hasEntry } from "../../qmp/objects.ts";
import { type Qmp, refusalOf } from "../../qmp/qmp.ts";
import { hasHotkey, isStillPlugged, requireUngrabbed, retirement } from "../../shared/input-linux.ts";
import { attachmentFor, deviceIdIn, handleFor } from "./entries.ts";

const OBJECTS = "/objects";

export function isInputObject({ handle }: Attachment): boolean {
  return handle.startsWith(`${OBJECTS}/`);
}

export async function addInputObject(qmp: Qmp, device: EvdevDevice, grabToggle: GrabToggle): Promise<Attachment> {
  const id = handleFor(device);
  const hotkey = hasHotkey(device) && { grab_all: true, repeat: true, "grab-toggle": grabToggle };
  // QEMU opens the node by its name, which an unplugged device passes on to the next one.
  requirePresent(device);
  requireUngrabbed(device);
  const refusal = refusalOf(
    await qmp.send("object-add", { "qom-type": "input-linux", id, evdev: device.node, ...hotkey }),
  );
  if (refusal !== null) throw new Failure("vm_refused", `QEMU refused the device: ${refusal}`);
  requirePresent(device);
  return { ...attachmentFor(device), handle: `${OBJECTS}/${id}` };
}

/** Ours, without those of unplugged devices that need nothing more. */
export async function readInputObjects(qmp: Qmp, present: readonly Device[]): Promise<Attachment[]> {
  if (!present.some(({ kind }) => kind === "evdev")) return [];
  const attachments: Attachment[] = [];
  for (const { handle: name, driver } of await childrenOf(qmp, OBJECTS)) {
    const id = deviceIdIn(name);
    if (driver !== "input-linux" || id === null) continue;
    const handle = `${OBJECTS}/${name}`;
    const isLive = present.some((device) => device.id === id);
    if (!isLive && !isStillPlugged(handle) && (await qmp.property(handle, "grab_all")) === true) continue;
    attachments.push({ handle, kind: "evdev", deviceId: isLive ? id : null, ours: true });
  }
  return attachments;
}

export async function removeInputObject(qmp: Qmp, { handle }: Attachment): Promise<void> {
  const id = handle.slice(OBJECTS.length + 1);
  const reply = await (isStillPlugged(handle) ? qmp.send("object-del", { id }) : qmp.send("qom-set", retirement(id)));
  const refusal = refusalOf(reply);
  if (refusal !== null && (await hasEntry(qmp, handle))) {
    throw new Failure("vm_refused", `QEMU refused to remove the device: ${refusal}`);
  }
}
