import type { Hypervisor } from "../../hypervisor.ts";
import { formatKey } from "../../shared/address.ts";

const fix = "install Xen's tools (xen-utils and xenstore-utils on Debian), and put /sbin on PATH";

export const xen: Hypervisor = {
  type: "xen",
  address: "domain",
  key: ({ type, name, domain = name }) => formatKey({ type, domain }),
  kinds: ["usb", "pci", "block"],
  pciHandover: "pciback",
  programs: ["xl", "xenstore-ls", "xenstore-write", "xenstore-rm", "xenstore-watch"].map((name) => ({ name, fix })),
  // util-linux has setpriv, which ends xenstore-watch with the daemon.
  nixPackages: [{ attribute: "config.virtualisation.xen.package" }, { attribute: "pkgs.util-linux" }],
  mistakeIn: async ({ name, domain = name }) => (await import("./domain.ts")).mistakeInName(domain),
  loadBackend: () => import("./backend.ts"),
};
