import { type Hypervisor, SETPRIV_PACKAGE } from "../../hypervisor.ts";
import { key, mistakeInDomain } from "./address.ts";

const type = "libvirt";
const ANY_DOMAIN = "event 'lifecycle' for domain ";
const loadVirsh = (): Promise<typeof import("./virsh.ts")> => import("./virsh.ts");

export const libvirt: Hypervisor = {
  type,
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
  mistakeIn: async (vm) => mistakeInDomain(vm, await (await loadVirsh()).domainNames(vm.uri)),
  directory: {
    sockets: ["/run/libvirt/libvirt-sock", "/run/libvirt/virtqemud-sock"],
    list: async () => (await (await loadVirsh()).domainNames()).map((name) => ({ name, type, domain: name })),
    watch: async (log, changed) => (await loadVirsh()).watchEvents(undefined, [ANY_DOMAIN], log, changed),
  },
};
