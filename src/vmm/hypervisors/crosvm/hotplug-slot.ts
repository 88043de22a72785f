// The one PCIe slot into which crosvm hot-plugs a card that it was not started with.
import { hex } from "../../../common/text.ts";
import type { CommandLine } from "./command-line.ts";

/**
 * Why the guest would not see the card at `address`, or null if it would. crosvm accepts such a card all the same.
 * `occupied` says that another card was added before.
 */
export function slotProblem(commandLine: CommandLine, address: string, occupied: boolean): string | null {
  if (commandLine.has("--pci-hotplug-slots")) return "--pci-hotplug-slots leaves crosvm no slot for a card";
  if (commandLine.cards.some(({ removable }) => removable))
    return "crosvm has slots only for the cards that it started with";
  // The guest takes a second add for a press of the slot's eject button.
  if (occupied) return "crosvm can hot-plug only one card";
  const slot = `${hex(commandLine.hotplugBus, 2)}:00.0`;
  if (address.endsWith(`:${slot}`)) return null;
  return `crosvm puts a hot-plugged card at its host address, and the guest looks only at ${slot}`;
}
