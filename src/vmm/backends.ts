import type { VmConfig, VmType } from "../model/config.ts";
import type { DeviceKind } from "../model/device.ts";
import type { Backend, BackendContext } from "./backend.ts";

export interface BackendType {
  /** The key of a VM's entry that says where to find it. */
  address: "socket" | "domain";
  /** What the hypervisor itself can take. */
  kinds: readonly DeviceKind[];
  load(): Promise<{ openBackend(context: BackendContext): Backend }>;
}

export const BACKEND_TYPES: Record<VmType, BackendType> = {
  qemu: { address: "socket", kinds: ["usb", "pci", "evdev", "block"], load: () => import("./qemu/backend.ts") },
  crosvm: { address: "socket", kinds: ["usb", "pci", "evdev"], load: () => import("./crosvm/backend.ts") },
  "cloud-hypervisor": {
    address: "socket",
    kinds: ["pci", "block"],
    load: () => import("./cloud-hypervisor/backend.ts"),
  },
  libvirt: { address: "domain", kinds: ["usb", "pci", "evdev", "block"], load: () => import("./libvirt/backend.ts") },
  xen: { address: "domain", kinds: ["usb", "pci", "block"], load: () => import("./xen/backend.ts") },
};

export function canTake(vm: VmConfig, kind: DeviceKind): boolean {
  return BACKEND_TYPES[vm.type].kinds.includes(kind) || (kind === "usb" && vm.usbip === true);
}

export async function openBackend(context: BackendContext): Promise<Backend> {
  const backend = (await BACKEND_TYPES[context.vm.type].load()).openBackend(context);
  return context.vm.usbip ? (await import("./usbip/backend.ts")).withUsbip(backend, context) : backend;
}
