import type { Hypervisor } from "../../hypervisor.ts";
import { key, mistakeInDomain, SYSTEM_SOCKETS } from "./address.ts";
import { tooOldFor } from "./versions.ts";

const type = "libvirt";
const load = (): Promise<typeof import("./domain.ts")> => import("./domain.ts");

export const libvirt: Hypervisor = {
  type,
  address: "domain",
  usesUri: true,
  key,
  kinds: ["usb", "pci", "evdev", "block"],
  pciHandover: "vfio",
  supportsGuestReset: true,
  supportsInputLinux: true,
  hookPaths: ["/etc/libvirt/hooks/qemu.d", "/etc/libvirt/hooks/qemu", "/var/lib/libvirt/hooks/qemu.d"],
  hookServices: ["libvirtd.service", "virtqemud.service"],
  tooOldFor,
  loadBackend: () => import("./backend.ts"),
  renewEntry: async (...args) => (await import("./saved-entries.ts")).renew(...args),
  describe: async (vm) => (await load()).describe(vm),
  // A domain that has an identity was listed, so it exists.
  mistakeIn: async (vm) => (vm.identity ? null : mistakeInDomain(vm, await (await load()).domainsAt(vm.uri))),
  directory: {
    sockets: SYSTEM_SOCKETS,
    list: async () =>
      (await (await load()).domainsAt()).map(({ name, uuid }) => ({ name, type, domain: name, identity: uuid })),
    watch: async (_log, changed) =>
      (await load()).readingConnection().watch((_domain, isLifecycle) => isLifecycle && changed()),
  },
};
