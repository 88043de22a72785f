import { join } from "node:path";
import { asFailure, Failure } from "../../common/failure.ts";
import { isPresent, requirePresent } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";
import type { Handover, HandoverContext, TakeOptions } from "../host.ts";
import { requireNoUsers } from "./card-users.ts";
import { Desktop } from "./desktop.ts";
import { HostConsole } from "./host-console.ts";
import { NvidiaModules } from "./nvidia-modules.ts";
import { driverOf, isVfioDriver, PciRebinder } from "./rebinder.ts";
import { LINUX_VFIO, requireUnusedGroup, type VfioSystem, waitForGroupNode } from "./vfio-group.ts";

const VFIO_PCI = { name: "vfio-pci", module: "vfio-pci" };

export function vfioHandover(context: HandoverContext, system: VfioSystem = LINUX_VFIO): Handover<PciDevice> {
  const rebinder = new PciRebinder(VFIO_PCI, context, join(system.sys, "bus/pci"));
  const hostConsole = new HostConsole(context.openJournal("host-console"), context.log, system.sys);
  const desktop = new Desktop(context.openJournal("stopped-services"), context.log, system.sys);
  const modules = new NvidiaModules(context, system.sys);
  /** The ids of the cards that have failed to return. */
  const stranded = new Set<string>();

  async function begin(card: PciDevice, options: Omit<TakeOptions, "live">): Promise<void> {
    if (options.returnsToHost && !card.bridge && card.iommuGroup !== null) await desktop.stop(card, options);
  }

  async function take(card: PciDevice, { live, returnsToHost, stopsDesktop }: TakeOptions): Promise<void> {
    // VFIO takes a group without its bridges.
    if (live || card.bridge) return;
    requirePresent(card);
    if (card.iommuGroup === null) throw noIommu(card);
    if (returnsToHost) {
      await requireNoUsers(card, stopsDesktop);
      await hostConsole.release(card);
    }
    const waitForNode = (): Promise<void> => waitForGroupNode(card, system);
    if (isOnVfio(card)) return waitForNode();
    await modules.without(card, () => rebinder.take(card, waitForNode));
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

  async function release(card: PciDevice, options?: { byUser?: boolean }): Promise<void> {
    try {
      await giveBack(card, options);
      stranded.delete(card.id);
    } catch (error) {
      // The screen may not depend on this function, so it does not wait for the retries.
      if (asFailure(error).code === "in_use" || stranded.has(card.id)) throw error;
      stranded.add(card.id);
      await desktop.start(card, false);
      throw error;
    }
    await modules.reload();
    await hostConsole.restore(card);
  }

  return { sticky: true, begin, take, release, end: (card) => desktop.start(card) };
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
