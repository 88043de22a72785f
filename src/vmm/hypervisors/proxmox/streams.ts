// A device from another machine goes into a `usbN: spice` slot, which unlike a host device lets the VM migrate.
import { Failure } from "../../../common/failure.ts";
import { pathOf } from "../../qmp/objects.ts";
import type { Qmp } from "../../qmp/qmp.ts";
import { addStream, streamIdIn } from "../../qmp/usb-redir.ts";
import { SLOT_INDEXES, type SlotKind, slotsIn, swap } from "./slots.ts";
import { type PveConfig, whyNoSlots } from "./vm-config.ts";

const SPICE_SLOT = {
  host: "spice",
  placeholder: (index) => ({ id: `usbredirdev${index}`, driver: "usb-redir", chardev: `usbredirchardev${index}` }),
} satisfies SlotKind;

function read(qmp: Qmp, index: number, property: string): Promise<unknown> {
  return qmp.property(pathOf(SPICE_SLOT.placeholder(index).id), property);
}

/** By the N of `usbN`: the id of the stream in that slot. */
export function readStreams(qmp: Qmp): Promise<(string | null)[]> {
  return Promise.all(SLOT_INDEXES.map(async (index) => streamIdIn(String(await read(qmp, index, "chardev")))));
}

export async function plugStream(qmp: Qmp, config: PveConfig, hasSlots: boolean, id: string): Promise<number> {
  const streams = await readStreams(qmp);
  for (const index of hasSlots ? slotsIn(config.current, SPICE_SLOT) : []) {
    // A SPICE client may have a device in it.
    if (streams[index] || (await read(qmp, index, "attached"))) continue;
    return addStream(qmp, id, async (device) => {
      const refusal = await swap(qmp, SPICE_SLOT, index, device);
      if (refusal !== null) await restoreSlot(qmp, index);
      return refusal;
    });
  }
  const obstacle = whyNoSlots(config);
  if (obstacle) throw new Failure("unsupported", `VM ${config.vmid} cannot have USB slots, because ${obstacle}`);
  const unused = SLOT_INDEXES.find((index) => !config.next[`usb${index}`]) ?? "N";
  const fix = `add one with: qm set ${config.vmid} --usb${unused} spice`;
  throw new Failure("no_free_port", `VM ${config.vmid} has no free SPICE port; ${fix}`);
}

/** The placeholder's chardev was deleted with it. */
export async function restoreSlot(qmp: Qmp, index: number): Promise<void> {
  const backend = { type: "spicevmc", data: { type: "usbredir" } };
  await qmp.send("chardev-add", { id: SPICE_SLOT.placeholder(index).chardev, backend });
  await swap(qmp, SPICE_SLOT, index);
}
