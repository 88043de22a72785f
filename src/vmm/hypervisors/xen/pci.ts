import { Failure } from "../../../common/failure.ts";
import type { PciDevice } from "../../../model/device.ts";
import { type Bus, type Domain, XENBUS_CONNECTED } from "./domain.ts";
import { change, query, readStore, xl } from "./xl.ts";

const NO_GUEST_DRIVER =
  "the guest does not answer on its paravirtual PCI bus; it must run, with the xen-pcifront driver";

export const pciBus: Bus<PciDevice> = {
  sourceOf: (card) => card.address,

  async entries(domain) {
    const addresses = await cardsOf(domain);
    const silent = addresses.length > 0 && (await isBusSilent(domain));
    return addresses.map((address) => ({
      handle: handleOf(address),
      source: address,
      caveat: silent ? NO_GUEST_DRIVER : undefined,
      async remove({ dead }) {
        // When a PV guest is silent, xl takes the card from it, reports success, and leaves the entry on the bus.
        // Only removing the whole bus clears that, so a card with neighbours is not touched.
        const isAlone = addresses.length === 1;
        if (silent && !isAlone) throw new Failure("vm_refused", NO_GUEST_DRIVER);
        // Forced only for a card that is gone: taking a live one from under its driver can crash the guest.
        await xl("pci-detach", ...(dead ? ["-f"] : []), domain.id, address);
        if (isAlone && (await cardsOf(domain)).length > 0 && (await isBusSilent(domain))) await removeBus(domain);
      },
    }));
  },

  async plan({ id }, { address }) {
    return { handle: handleOf(address), attach: () => xl("pci-attach", id, address) };
  },
};

function handleOf(address: string): string {
  return `pci ${address}`;
}

async function cardsOf({ id }: Domain): Promise<string[]> {
  const table = await query("xl", ["pci-list", id]);
  return [...table.matchAll(/^[\da-f]{2}\.\d (\S+)/gm)].map(([, address = ""]) => address);
}

function backendFolder({ id }: Domain): string {
  return `/local/domain/0/backend/pci/${id}/0`;
}

/** An HVM domain has the bus too, but gets its cards from QEMU. */
async function isBusSilent(domain: Domain): Promise<boolean> {
  if ((await domain.hardware()).hvm) return false;
  const folder = backendFolder(domain);
  return (await readStore([folder])).get(`${folder}/state`) !== XENBUS_CONNECTED;
}

/** What xl does after the last card of a guest that answers. pciback lets go of the card when its folder does. */
function removeBus(domain: Domain): Promise<void> {
  return change("xenstore-rm", [`/local/domain/${domain.id}/device/pci/0`, backendFolder(domain)]);
}
