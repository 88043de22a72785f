import type { Directory, Hypervisor } from "../../hypervisor.ts";
import { formatKey } from "../../shared/address.ts";
import type { ProxmoxNode } from "./node.ts";

const type = "proxmox";
const loadNode = async (): Promise<ProxmoxNode> => (await import("./node.ts")).THIS_NODE;

function directoryOf<T>(list: (node: ProxmoxNode) => Promise<T>): Directory<T> {
  return {
    sockets: ["/run/qemu-server"],
    list: () => loadNode().then(list),
    watch: async (log, changed) => (await loadNode()).watch(log, changed).close,
  };
}

export const proxmox: Hypervisor = {
  type,
  address: "vmid",
  // A key that a journal gives back has its VMID in the place of a domain.
  key: ({ vmid, domain }) => formatKey({ type, domain: vmid?.toString() ?? domain }),
  kinds: ["usb"],
  pciHandover: "vfio",
  supportsGuestReset: true,
  programs: [{ name: "qm", fix: "run vhotplug on the Proxmox VE node that has the VM" }],
  loadBackend: () => import("./backend.ts"),
  mistakeIn: async ({ vmid = 0 }) =>
    (await loadNode()).config(vmid).then(
      () => null,
      ({ message }: Error) => message,
    ),
  directory: directoryOf(async (node) => (await node.vms()).map((vm) => ({ ...vm, type }))),
  assignments: directoryOf((node) => node.assignments()),
};
