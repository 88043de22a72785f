import { type Hypervisor, SETPRIV_PACKAGE } from "../../hypervisor.ts";
import { key, TYPE } from "./address.ts";

export const libvirt: Hypervisor = {
  type: TYPE,
  address: "domain",
  usesUri: true,
  key,
  kinds: ["usb", "pci", "evdev", "block"],
  pciHandover: "vfio",
  supportsGuestReset: true,
  supportsInputLinux: true,
  programs: [{ name: "virsh", fix: "install libvirt's clients (libvirt-clients on Debian)" }],
  nixPackages: [{ attribute: "config.virtualisation.libvirtd.package" }, SETPRIV_PACKAGE],
  hookPaths: ["/etc/libvirt/hooks/qemu.d", "/etc/libvirt/hooks/qemu", "/var/lib/libvirt/hooks/qemu.d"],
  loadBackend: () => import("./backend.ts"),
  mistakeIn: async (vm) => (await import("./directory.ts")).mistakeIn(vm),
  loadDirectory: () => import("./directory.ts"),
};
