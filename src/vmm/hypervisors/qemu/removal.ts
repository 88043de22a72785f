import { Failure } from "../../../common/failure.ts";
import { waitUntil } from "../../../common/wait.ts";
import type { Attachment } from "../../backend.ts";
import { type Qmp, type Reply, refusalOf } from "../../qmp/qmp.ts";
import { hasEntry, pathOf } from "./entries.ts";

const ALREADY_ASKED = /already in the process of unplug/;
/** The guest is turning the slot on or off. QEMU drops a request that comes meanwhile. */
const SLOT_BUSY = /guest is busy/;

/** Asks for a device back. False when the guest has not let go after `waitMs`; it may still do so. */
export async function removeEntry(qmp: Qmp, { handle, kind }: Attachment, waitMs: number): Promise<boolean> {
  // The event can come before the reply.
  const deleted = new Promise<true>((resolve) => {
    qmp.onDeviceDeleted = (path) => path === pathOf(handle) && resolve(true);
  });
  const ask = (): Promise<Reply> => qmp.send("device_del", { id: handle });
  let reply = await ask();
  if (isNotFound(reply)) return true;
  const isPassedOn = async (): Promise<boolean> => {
    if (isBusy(reply)) reply = await ask();
    return !isBusy(reply);
  };
  if (!(await waitUntil(isPassedOn, waitMs))) return false;
  const refusal = refusalOf(reply);
  if (refusal !== null && !isNotFound(reply) && !ALREADY_ASKED.test(refusal)) throw explain(refusal);
  // Everything else sits on PCI, where only the event says that QEMU has closed the host's device too.
  if (kind === "usb" && (await Promise.race([deleted, isGone(qmp, handle)]))) return true;

  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<false>((resolve) => {
    timer = setTimeout(resolve, waitMs, false);
  });
  const announced = await Promise.race([deleted, late, qmp.ended]).finally(() => clearTimeout(timer));
  return announced || isGone(qmp, handle);
}

function isNotFound({ error }: Reply): boolean {
  return error?.class === "DeviceNotFound";
}

function isBusy(reply: Reply): boolean {
  return SLOT_BUSY.test(refusalOf(reply) ?? "");
}

async function isGone(qmp: Qmp, handle: string): Promise<boolean> {
  return !(await hasEntry(qmp, handle));
}

function explain(refusal: string): Failure {
  const said = `QEMU refused to remove the device: ${refusal}`;
  if (!/not support hot|Hot-unplug failed|not hotpluggable/.test(refusal)) return new Failure("vm_refused", said);
  return new Failure("unsupported", `${said}; it stays until the VM stops, unless it is put on a pcie-root-port`);
}
