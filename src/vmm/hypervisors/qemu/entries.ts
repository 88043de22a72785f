import { waitUntil, within } from "../../../common/wait.ts";
import { DEVICE_KINDS, type Device } from "../../../model/device.ts";
import type { Attachment } from "../../backend.ts";
import { hasEntry, isNotFound, pathOf } from "../../qmp/objects.ts";
import { type Qmp, type Reply, refusalOf } from "../../qmp/qmp.ts";
import { explainRefusal, type KnownRefusal } from "../../shared/failures.ts";

const OUR_HANDLE = new RegExp(`^vhp-((?:${DEVICE_KINDS.join("|")})-[\\w-]+-\\w+)$`);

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

const ALREADY_ASKED = /already in the process of unplug/;
/** The guest is turning the slot on or off. QEMU drops a request that comes meanwhile. */
const isBusy = (reply: Reply): boolean => /guest is busy/.test(refusalOf(reply) ?? "");
const STAYS = "it stays until the VM stops, unless it is put on a pcie-root-port";
const NOT_PLUGGABLE: KnownRefusal = [/not support hot|Hot-unplug failed|not hotpluggable/, "unsupported", STAYS];

/** Asks for a device back. False when the guest has not let go after `waitMs`; it may still do so. */
export async function removeEntry(
  qmp: Qmp,
  { handle, kind }: Pick<Attachment, "handle" | "kind">,
  waitMs: number,
): Promise<boolean> {
  // The event can come before the reply.
  const deleted = qmp.whenDeleted(pathOf(handle));
  const ask = (): Promise<Reply> => qmp.send("device_del", { id: handle });
  const isGone = async (): Promise<boolean> => !(await hasEntry(qmp, handle));
  let reply = await ask();
  if (isNotFound(reply)) return true;
  const isPassedOn = async (): Promise<boolean> => {
    if (isBusy(reply)) reply = await ask();
    return !isBusy(reply);
  };
  if (!(await waitUntil(isPassedOn, waitMs))) return false;
  const refusal = refusalOf(reply);
  if (refusal !== null && !isNotFound(reply) && !ALREADY_ASKED.test(refusal)) {
    throw explainRefusal(`QEMU refused to remove the device: ${refusal}`, [NOT_PLUGGABLE]);
  }
  // Everything else sits on PCI, where only the event says that QEMU has closed the host's device too.
  if (kind === "usb" && (await Promise.race([deleted, isGone()]))) return true;

  // If the connection has ended, `isGone` says so.
  return (await within(deleted, waitMs)) || isGone();
}
