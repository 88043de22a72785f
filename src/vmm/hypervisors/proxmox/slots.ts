// Proxmox loads a saved state into a QEMU that it builds from the VM's config alone, and QEMU exits if the state has a
// device that it lacks. It tells devices apart by their type and port. So the config fills a slot with a
// placeholder, and a device takes the placeholder's port. It takes its id too, by which Proxmox unplugs it.
import { type Qmp, refusalOf } from "../../qmp/qmp.ts";
import { parseProperties } from "./vm-config.ts";

export const SLOT_INDEXES: readonly number[] = Array.from({ length: 14 }, (_, index) => index);
export const PLACEHOLDER_IDS = "ffff:ffff";

export interface SlotKind {
  /** The `host` of a `usbN` line that makes such a slot. */
  host: string;
  /** The device that Proxmox makes of that line, without its place. */
  placeholder(index: number): { id: string; driver: string };
}

export const HOST_SLOT: SlotKind = {
  host: PLACEHOLDER_IDS,
  placeholder: (index) => ({ id: `usb${index}`, driver: "usb-host", vendorid: 0xffff, productid: 0xffff }),
};

/** The indexes of the slots in a section of a config. */
export function slotsIn(section: Record<string, string>, kind: SlotKind): number[] {
  const hostOf = (index: number) => parseProperties(section[`usb${index}`] ?? "").host;
  return SLOT_INDEXES.filter((index) => hostOf(index)?.toLowerCase().replaceAll("0x", "") === kind.host);
}

/** Replaces what is in a slot, by default with its placeholder. Resolves to QEMU's refusal, or null. */
export async function swap(qmp: Qmp, kind: SlotKind, index: number, device?: object): Promise<string | null> {
  const placeholder = kind.placeholder(index);
  const { id } = placeholder;
  const [, added] = await Promise.all([
    qmp.send("device_del", { id }),
    qmp.send("device_add", { ...(device ?? placeholder), id, bus: "xhci.0", port: String(index + 1) }),
  ]);
  if (added.error && device) await swap(qmp, kind, index);
  return refusalOf(added);
}
