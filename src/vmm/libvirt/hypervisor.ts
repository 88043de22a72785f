import { type Hypervisor, SETPRIV_PACKAGE } from "../hypervisor.ts";

export const libvirt: Hypervisor = {
  type: "libvirt",
  address: "domain",
  usesUri: true,
  kinds: ["usb", "pci", "evdev", "block"],
  pciHandover: "vfio",
  supportsGuestReset: true,
  programs: [{ name: "virsh", fix: "install libvirt's clients (libvirt-clients on Debian)" }],
  nixPackages: [{ attribute: "config.virtualisation.libvirtd.package" }, SETPRIV_PACKAGE],
  loadBackend: () => import("./backend.ts"),
  loadProbe: () => import("./probe.ts"),
};
