// The only file outside a hypervisor's folder that imports from it.

import type { HandoverName } from "../devices/host.ts";
import type { GeneralConfig, VmConfig } from "../model/config.ts";
import type { DeviceKind } from "../model/device.ts";
import { KINDS } from "../model/kinds.ts";
import type { Backend, BackendContext } from "./backend.ts";
import type { Hypervisor, Program } from "./hypervisor.ts";
import { cloudHypervisor } from "./hypervisors/cloud-hypervisor/hypervisor.ts";
import { crosvm } from "./hypervisors/crosvm/hypervisor.ts";
import { libvirt } from "./hypervisors/libvirt/hypervisor.ts";
import { proxmox } from "./hypervisors/proxmox/hypervisor.ts";
import { qemu } from "./hypervisors/qemu/hypervisor.ts";
import { remote } from "./hypervisors/remote/hypervisor.ts";
import { xen } from "./hypervisors/xen/hypervisor.ts";
import { formatKey } from "./shared/address.ts";

export { exampleVm } from "./hypervisors/qemu/hypervisor.ts";
export { remoteVm } from "./hypervisors/remote/hypervisor.ts";

/** In the order in which messages list them. */
export const HYPERVISORS: readonly Hypervisor[] = [qemu, crosvm, cloudHypervisor, libvirt, proxmox, xen, remote];

/** The one whose hook runs `vmm hook`. */
export const HOOKED: Hypervisor = libvirt;

export const VM_TYPES: readonly string[] = HYPERVISORS.map(({ type }) => type);

export function hypervisorOf(vm: Pick<VmConfig, "type">): Hypervisor {
  const hypervisor = HYPERVISORS.find(({ type }) => type === vm.type);
  if (hypervisor === undefined) throw new Error(`there is no hypervisor of type ${vm.type}`);
  return hypervisor;
}

/** The types that have a trait, as a list for a message. */
export function typesWith(trait: (hypervisor: Hypervisor) => unknown): string {
  return HYPERVISORS.filter(trait)
    .map(({ type }) => type)
    .join(", ");
}

export function canTake(vm: VmConfig, kind: DeviceKind): boolean {
  return hypervisorOf(vm).kinds.includes(kind) || (kind === "usb" && vm.usbip === true);
}

/** The programs that a VM's back end runs, by the paths that the config gives them. */
export function programsFor(vm: VmConfig, general: GeneralConfig): Program[] {
  const { programs = [] } = hypervisorOf(vm);
  return programs.map(({ name, setting, ...rest }) => ({ name: setting ? general[setting] : name, ...rest }));
}

/** How the host must make a device of this kind ready for the VM. */
export function handoverOf(vm: VmConfig, kind: DeviceKind): HandoverName {
  const { pciHandover: pci, blockHandover: block } = hypervisorOf(vm);
  const own: Partial<Record<DeviceKind, HandoverName>> = { pci, block, usb: vm.usbip ? "usbip" : undefined };
  return own[kind] ?? KINDS[kind].handover;
}

/** See `Hypervisor.key`. A journal may name a type that this version lacks. */
export function keyOf(vm: VmConfig): string {
  return (HYPERVISORS.find(({ type }) => type === vm.type)?.key ?? formatKey)(vm);
}

/** For a VM that seems to be down: what in its entry keeps it from being found, or null. Never rejects. */
export function mistakeInAddress(vm: VmConfig): Promise<string | null> {
  return hypervisorOf(vm)
    .mistakeIn(vm)
    .catch(() => null);
}

export async function openBackend(context: BackendContext): Promise<Backend> {
  const backend = (await hypervisorOf(context.vm).loadBackend()).openBackend(context);
  return context.vm.usbip ? new (await import("./usbip/backend.ts")).UsbipBackend(backend, context, keyOf) : backend;
}
