import type { VmConfig } from "../../../model/config.ts";
import type { Hypervisor } from "../../hypervisor.ts";
import { formatKey } from "../../shared/address.ts";

/** A VM on whichever paired machine runs it. `domain` is its name there. */
export const remote: Hypervisor = {
  type: "remote",
  address: "domain",
  key: ({ type, name, domain = name }) => formatKey({ type, domain }),
  kinds: ["usb"],
  pciHandover: "vfio",
  loadBackend: () => import("./backend.ts"),
  mistakeIn: async () => null,
};

export function remoteVm(name: string): VmConfig {
  return { name, type: remote.type, domain: name };
}
