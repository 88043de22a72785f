import { Failure } from "../../../common/failure.ts";
import { requirePresent } from "../../../linux/sysfs.ts";
import { type EvdevDevice, functionOf, type PciDevice, slotOf } from "../../../model/device.ts";
import type { Attachment, AttachOptions } from "../../backend.ts";
import { type Qmp, refusalOf } from "../../qmp/qmp.ts";
import { explainRefusal, type KnownRefusal } from "../../shared/failures.ts";
import { readBuses, type TreeBus } from "./device-tree.ts";
import { attachmentFor, handleFor } from "./entries.ts";

/** VFIO pins all of the guest's memory before it answers. */
const ADD_TIMEOUT_MS = 60_000;
const SINGLE_SLOT_PORTS = ["pcie-root-port", "ioh3420", "xio3130-downstream"];
const BUS_UNUSABLE =
  /no slot\/function|already occupied|not support hotplug|Hot-plug failed|Unsupported PCI slot|is full/;
export const ADD_ROOT_PORT = "start QEMU with -device pcie-root-port,id=rpN,chassis=N for each device";

const KNOWN_REFUSALS: KnownRefusal[] = [
  [/Permission denied/, "vm_refused", "QEMU's user must be allowed to open that file"],
  [/not viable/, "vm_refused", "every device of its IOMMU group must leave the host"],
  [/Cannot allocate memory/, "vm_refused", "raise QEMU's locked-memory limit (LimitMEMLOCK) above the VM's size"],
  [/exclusive access/, "vm_refused", "another program or VM has grabbed it"],
  [/not a valid device model/, "vm_refused", "this QEMU was built without that device"],
];

export async function attachPci(qmp: Qmp, device: PciDevice, options: AttachOptions): Promise<Attachment> {
  const { qemuUseRootBus, sameSlot, romFile } = options;
  const properties = {
    ...{ driver: "vfio-pci", id: handleFor(device), host: device.address },
    ...(sameSlot && { addr: `0.${functionOf(device)}`, multifunction: true }),
    ...(romFile && functionOf(device) === 0 && { romfile: romFile }),
  };
  const buses = sameSlot ? await portsForSlot(qmp, device) : await openBuses(qmp, qemuUseRootBus);
  requirePresent(device);
  const bus = await addToFirstBus(qmp, buses, properties);
  if (!qemuUseRootBus || bus === undefined) return attachmentFor(device);
  const caveat = `it is on ${bus}, as the root bus takes devices only at the VM's start (see vhotplugcli vmm args)`;
  return { ...attachmentFor(device), caveat };
}

export async function attachEvdev(qmp: Qmp, device: EvdevDevice): Promise<Attachment> {
  const buses = await openBuses(qmp);
  // QEMU cannot take this one by descriptor, so the name is checked before and after it opens the node.
  requirePresent(device);
  await addToFirstBus(qmp, buses, { driver: "virtio-input-host-pci", id: handleFor(device), evdev: device.node });
  requirePresent(device);
  return attachmentFor(device);
}

/** The buses that may take a device now, best first. Undefined stands for the root bus. */
export async function openBuses(qmp: Qmp, rootFirst = false): Promise<(string | undefined)[]> {
  const all = await readBuses(qmp);
  if (all === null) return [undefined];
  const pci = all.filter(({ type }) => type === "PCI" || type === "PCIE");
  // Host bridges sit on the first bus of all. An expander's own bus has another type.
  const root = pci.find(({ owner }) => owner && all[0]?.devices.includes(owner));
  // A port without an id gives its bus the name of its parent's.
  const named = pci.filter((bus) => bus !== root && pci.every((other) => other === bus || other.name !== bus.name));
  const buses = [...named.filter(isFreePort), ...named.filter(({ type }) => type === "PCI")].map(({ name }) => name);
  if (rootFirst) return [undefined, ...buses];
  return root?.type === "PCI" ? [...buses, undefined] : buses;
}

/** The port that has other functions of the card, or else the free ones. */
async function portsForSlot(qmp: Qmp, card: PciDevice): Promise<string[]> {
  const all = (await readBuses(qmp)) ?? [];
  const hostsOn = ({ devices }: TreeBus): string[] => devices.flatMap(({ properties }) => properties.get("host") ?? []);
  const shared = all.find((bus) => hostsOn(bus).some((host) => slotOf(host) === slotOf(card.address)));
  if (!shared) return all.filter(isFreePort).map(({ name }) => name);
  if (!hostsOn(shared).includes(`${slotOf(card.address)}.0`)) return [shared.name];
  throw new Failure(
    "unsupported",
    "function 0 is in the guest already, so no other can join it; start the VM with vmm args",
  );
}

function isFreePort({ owner, devices }: TreeBus): boolean {
  if (!owner || !SINGLE_SLOT_PORTS.includes(owner.driver)) return false;
  return devices.length === 0 && owner.properties.get("hotplug") !== "false";
}

/** Resolves with the bus that took it. */
export async function addToFirstBus(
  qmp: Qmp,
  buses: readonly (string | undefined)[],
  properties: object,
): Promise<string | undefined> {
  let guestBusy = false;
  for (const bus of buses) {
    const refusal = refusalOf(await qmp.send("device_add", { ...properties, bus }, { timeoutMs: ADD_TIMEOUT_MS }));
    if (refusal === null) return bus;
    guestBusy ||= refusal.includes("guest is busy");
    if (BUS_UNUSABLE.test(refusal)) continue;
    throw explainRefusal(`QEMU refused the device: ${refusal}`, KNOWN_REFUSALS);
  }
  if (guestBusy) throw new Failure("vm_not_ready", "the guest is still busy with the free PCIe port");
  throw noFreePort();
}

export function noFreePort(): Failure {
  return new Failure("no_free_port", `the VM has no free PCIe root port; ${ADD_ROOT_PORT}`);
}
