import type { PciDevice } from "../../devices/device.ts";
import type { Bus } from "./bus.ts";
import { query, xl } from "./xl.ts";

export const pciBus: Bus<PciDevice> = {
  sourceOf: (card) => card.address,

  async entries({ id }) {
    const table = await query("xl", ["pci-list", id]);
    return [...table.matchAll(/^[\da-f]{2}\.\d (\S+)/gm)].map(([, address = ""]) => ({
      handle: handleOf(address),
      source: address,
      // Forced only for a card that is gone: taking a live one from under its driver can crash the guest.
      remove: ({ dead }) => xl("pci-detach", ...(dead ? ["-f"] : []), id, address),
    }));
  },

  async plan({ id }, { address }) {
    return { handle: handleOf(address), attach: () => xl("pci-attach", id, address) };
  },
};

function handleOf(address: string): string {
  return `pci ${address}`;
}
