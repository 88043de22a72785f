import { Failure, messageOf } from "../../common/failure.ts";
import { isPresent, requirePresent } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";
import type { Handover, HandoverContext } from "../host.ts";
import { driverOf, PciRebinder } from "./rebinder.ts";

const PCIBACK = { name: "pciback", module: "xen-pciback" };
/** Longer than the reset of a slow card. */
const XL_TIMEOUT_MS = 40_000;

/** `bus` stands in for /sys/bus/pci. */
export function pcibackHandover(context: HandoverContext, bus?: string): Handover<PciDevice> {
  const rebinder = new PciRebinder(PCIBACK, context, bus);

  async function take(card: PciDevice, { live }: { live: boolean }): Promise<void> {
    if (live || card.bridge) return;
    requirePresent(card);
    // It may be in a domain, and undoing a failed step would pull it out.
    if (isOnPciback(card)) return;
    // For a card that is on pciback already, xl only puts it in quarantine, where its DMA cannot reach dom0.
    await rebinder.take(card, () => assignable("add", card.address));
  }

  async function release(card: PciDevice, { byUser = false }: { byUser?: boolean } = {}): Promise<void> {
    if (!isPresent(card)) return rebinder.restore(card);
    if (card.bridge || !(byUser || rebinder.moved(card))) return;
    if (isOnPciback(card)) await leaveQuarantine(card);
    await rebinder.restore(card);
    if (byUser && driverOf(card) === null) await rebinder.offerToHost(card);
    context.log.info(`Gave ${card.label} back to the host, with ${driverOf(card) ?? "no driver"}`);
  }

  async function leaveQuarantine(card: PciDevice): Promise<void> {
    // The list leaves out the cards that are in a domain.
    if (!(await assignable("list")).includes(card.address)) {
      throw new Failure("in_use", `${card.label} is still in a Xen domain`);
    }
    await assignable("remove", card.address).catch((error: unknown) => {
      // Xen refuses a card that never got there, after half a `take`. After any other failure it may still be there,
      // where a host driver would get no data from it.
      if (!/de-quarantine/.test(messageOf(error))) throw error;
      context.log.warn(messageOf(error));
    });
  }

  return { sticky: true, take, release };
}

function isOnPciback(card: PciDevice): boolean {
  return driverOf(card) === PCIBACK.name;
}

/** Runs one of xl's commands on the cards that are set aside for domains. */
async function assignable(verb: "add" | "remove" | "list", ...args: string[]): Promise<string> {
  const { run } = await import("../../common/run.ts");
  const command = `pci-assignable-${verb}`;
  const { exitCode, timedOut, stdout, stderr } = await run("xl", [command, ...args], { timeoutMs: XL_TIMEOUT_MS });
  if (exitCode === 0) return stdout;
  throw new Failure("host_error", `xl ${command} ${timedOut ? "did not finish" : `failed: ${stderr.trim()}`}`);
}
