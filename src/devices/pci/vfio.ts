import { join } from "node:path";
import { Failure } from "../../common/failure.ts";
import { isPresent, requirePresent } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";
import type { Handover, HandoverContext, TakeOptions } from "../host.ts";
import { requireNoUsers } from "./card-users.ts";
import { HostConsole } from "./host-console.ts";
import { driverOf, isVfioDriver, PciRebinder } from "./rebinder.ts";
import { LINUX_VFIO, requireUnusedGroup, type VfioSystem, waitForGroupNode } from "./vfio-group.ts";

const VFIO_PCI = { name: "vfio-pci", module: "vfio-pci" };

export function vfioHandover(context: HandoverContext, system: VfioSystem = LINUX_VFIO): Handover<PciDevice> {
  const rebinder = new PciRebinder(VFIO_PCI, context, join(system.sys, "bus/pci"));
  const hostConsole = new HostConsole(context.openJournal("host-console"), context.log, system.sys);

  async function take(card: PciDevice, { live, returnsToHost }: TakeOptions): Promise<void> {
    // VFIO takes a group without its bridges.
    if (live || card.bridge) return;
    requirePresent(card);
    if (card.iommuGroup === null) throw noIommu(card);
    if (returnsToHost) {
      await requireNoUsers(card);
      await hostConsole.release(card);
    }
    const waitForNode = (): Promise<void> => waitForGroupNode(card, system);
    if (isOnVfio(card)) return waitForNode();
    await rebinder.take(card, waitForNode);
  }

  async function giveBack(card: PciDevice, { byUser = false }: { byUser?: boolean } = {}): Promise<void> {
    if (!isPresent(card)) return rebinder.restore(card);
    const isOffered = (): boolean => byUser && !card.bridge && (driverOf(card) === null || isOnVfio(card));
    if (!rebinder.moved(card) && !isOffered()) return;
    if (isOnVfio(card)) await requireUnusedGroup(card, system);
    await rebinder.restore(card);
    if (isOffered()) await rebinder.offerToHost(card);
    if (byUser && isOnVfio(card)) {
      throw new Failure("host_error", `${card.label} stays on vfio-pci, as no host driver takes it; load its driver`);
    }
    context.log.info(`Gave ${card.label} back to the host, with ${driverOf(card) ?? "no driver"}`);
  }

  return {
    sticky: true,
    take,
    release: (card, options) => giveBack(card, options).then(() => hostConsole.restore(card)),
  };
}

function isOnVfio(card: PciDevice): boolean {
  return isVfioDriver(driverOf(card) ?? "");
}

function noIommu(card: PciDevice): Failure {
  return new Failure(
    "unsupported",
    `${card.label} is in no IOMMU group; turn on VT-d or AMD-Vi in the firmware, and on Intel boot with intel_iommu=on`,
  );
}
