// What every QEMU needs for a USB device from another machine.
import { closeSync } from "node:fs";
import { Failure } from "../../common/failure.ts";
import { socketPair } from "../../linux/sockets/socket.ts";
import { explainRefusal, type KnownRefusal } from "../shared/failures.ts";
import { type Qmp, refusalOf } from "./qmp.ts";

const NO_USB_REDIR: KnownRefusal = [
  /not a valid device model/,
  "unsupported",
  "use a QEMU that was built with usbredir",
];

/** The id of a stream's chardev, and by default of its device. */
export function streamHandle(id: string): string {
  return `vhp-stream-${id}`;
}

export function streamIdIn(handle: string): string | null {
  return /^vhp-stream-(\w+)$/.exec(handle)?.[1] ?? null;
}

/** Rejects while QEMU loads a state, which a new device would break. */
export async function hasMigratedAway(qmp: Qmp): Promise<boolean> {
  const state = await qmp.runState();
  if (state === "inmigrate") throw new Failure("vm_not_ready", "QEMU is still loading the VM's state");
  return state === "postmigrate";
}

/**
 * Gives QEMU one end of a socket pair as a chardev, and resolves to the other. `addDevice` puts a usb-redir on it, and
 * resolves to QEMU's refusal if any. Deleting that device deletes the chardev too.
 */
export async function addStream(
  qmp: Qmp,
  id: string,
  addDevice: (properties: { driver: string; chardev: string }) => Promise<string | null>,
): Promise<number> {
  const chardev = streamHandle(id);
  const backend = { type: "socket", data: { addr: { type: "fd", data: { str: "vhp-stream" } }, server: false } };
  const [ours, theirs] = socketPair();
  try {
    const refusal =
      refusalOf(await qmp.send("getfd", { fdname: "vhp-stream" }, { fd: theirs })) ??
      refusalOf(await qmp.send("chardev-add", { id: chardev, backend })) ??
      (await addDevice({ driver: "usb-redir", chardev }));
    if (refusal === null) return ours;
    throw explainRefusal(`QEMU refused the stream: ${refusal}`, [NO_USB_REDIR]);
  } catch (error) {
    closeSync(ours);
    await qmp.send("chardev-remove", { id: chardev }).catch(() => {});
    throw error;
  } finally {
    closeSync(theirs);
  }
}
