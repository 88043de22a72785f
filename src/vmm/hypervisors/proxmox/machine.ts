// What a VM's QEMU has in the places of usb0 to usb13.
import { pathOf, readEntries } from "../../qmp/objects.ts";
import type { Qmp } from "../../qmp/qmp.ts";
import { usbHostName } from "./assignments.ts";
import { PLACEHOLDER_IDS, SLOT_INDEXES } from "./slots.ts";

const FILTERS = ["hostbus", "hostport", "vendorid", "productid"];
/** No guest runs in these states. A backup starts a stopped VM in `prelaunch`, and keeps a VM that has shut down. */
const WITHOUT_GUEST = ["prelaunch", "inmigrate", "postmigrate", "shutdown"];

export type Content =
  | { is: "placeholder" }
  /** Nothing, as after a crash in the middle of a swap. */
  | { is: "empty" }
  /** Only we name a device by its node. That is null once QEMU has lost the device. */
  | { is: "ours"; node: string | null }
  /** Its ids or its port, or null while it has no device. */
  | { is: "proxmox's"; name: string | null };

export interface Machine {
  hasGuest: boolean;
  /** Without Proxmox's newer controller, a `usbN` has no port of its own. */
  hasSlots: boolean;
  /** By the N of `usbN`. */
  contents: Content[];
}

export async function readMachine(qmp: Qmp): Promise<Machine> {
  const [entries, hasGuest] = await Promise.all([readEntries(qmp), runsGuest(qmp)]);
  const driverOf = (id: string): string | undefined => entries.find(({ handle }) => handle === id)?.driver;
  const contentOf = async (id: string): Promise<Content> => {
    if (driverOf(id) !== "usb-host") return { is: "empty" };
    const read = (names: string[]) => Promise.all(names.map((name) => qmp.property(pathOf(id), name)));
    const [node, attached] = await read(["hostdevice", "attached"]);
    if (node) return { is: "ours", node: attached ? String(node) : null };
    const name = usbHostName(Object.fromEntries((await read(FILTERS)).map((value, at) => [FILTERS[at], value])));
    if (attached || name !== PLACEHOLDER_IDS) return { is: "proxmox's", name: attached ? name : null };
    return { is: "placeholder" };
  };
  const contents = await Promise.all(SLOT_INDEXES.map((index) => contentOf(`usb${index}`)));
  return { hasGuest, hasSlots: driverOf("xhci") === "qemu-xhci", contents };
}

export async function runsGuest(qmp: Qmp): Promise<boolean> {
  return !WITHOUT_GUEST.includes(await qmp.runState());
}
