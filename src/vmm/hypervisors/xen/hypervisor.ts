import { type Hypervisor, SETPRIV_PACKAGE } from "../../hypervisor.ts";
import { formatKey } from "../../shared/address.ts";

const fix = "install Xen's tools (xen-utils and xenstore-utils on Debian), and put /sbin on PATH";

export const xen: Hypervisor = {
  type: "xen",
  address: "domain",
  key: ({ type, name, domain = name }) => formatKey({ type, domain }),
  kinds: ["usb", "pci", "block"],
  pciHandover: "pciback",
  programs: ["xl", "xenstore-ls", "xenstore-write", "xenstore-rm", "xenstore-watch"].map((name) => ({ name, fix })),
  nixPackages: [{ attribute: "config.virtualisation.xen.package" }, SETPRIV_PACKAGE],
  mistakeIn: async ({ name, domain = name }) => (await import("./domain.ts")).mistakeInName(domain),
  loadBackend: () => import("./backend.ts"),
};
