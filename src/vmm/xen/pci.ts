import type { PciDevice } from "../../devices/device.ts";
import type { Bus } from "./bus.ts";
import { xenTool, xl } from "./xl.ts";

export const pciBus: Bus<PciDevice> = {
  sourceOf: (card) => card.address,

  async entries({ id }) {
    const table = await xenTool("xl", ["pci-list", id], "vm_unresponsive");
    return [...table.matchAll(/^[\da-f]{2}\.\d (\S+)/gm)].map(([, address = ""]) => ({
      handle: handleOf(address),
      source: address,
      // Forced only for a card that is gone: taking a live one from under its driver can crash the guest.
      remove: async ({ dead }) => void (await xl("pci-detach", ...(dead ? ["-f"] : []), id, address)),
    }));
  },

  async plan({ id }, { address }) {
    return { handle: handleOf(address), attach: () => xl("pci-attach", id, address) };
  },
};

function handleOf(address: string): string {
  return `pci ${address}`;
}
