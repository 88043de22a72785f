// What a config asks of the machine and of each VM.

import type { Config } from "../config/config.ts";
import type { VmConfig } from "../model/config.ts";
import { DEVICE_KINDS, type DeviceKind } from "../model/device.ts";
import type { Rule } from "../model/verdict.ts";
import { hypervisorOf } from "../vmm/registry.ts";

/** `devices` says that some device is handled at all. */
export type Needs = Record<"devices" | "usb" | "vfio" | "pciback" | "usbip" | "vsock", boolean>;

export function rulesOf({ policy }: Config): Rule[] {
  return DEVICE_KINDS.flatMap((kind) => policy[kind].entries.map(({ rule }) => rule));
}

/** The kinds of device that rules send to this VM. */
export function kindsFor(config: Config, vm: VmConfig): Set<DeviceKind> {
  const rules = rulesOf(config).filter(({ vms }) => vms.includes(vm.name));
  return new Set(rules.map(({ kind }) => kind));
}

export function needsOf(config: Config | null): Needs {
  if (config === null) return { devices: false, usb: false, vfio: false, pciback: false, usbip: false, vsock: false };
  const { vms, policy, general } = config;
  const pciHandovers = vms.filter((vm) => kindsFor(config, vm).has("pci")).map((vm) => hypervisorOf(vm).pciHandover);
  const usb = policy.authorization || policy.usb.entries.length > 0;
  const isolates = policy.isolatedPci.size > 0;
  const servesGuests = general.api.enable && general.api.transports.includes("vsock");
  return {
    devices: usb || isolates || rulesOf(config).length > 0,
    usb,
    vfio: isolates || pciHandovers.includes("vfio"),
    pciback: pciHandovers.includes("pciback"),
    usbip: vms.some((vm) => vm.usbip),
    vsock: servesGuests || vms.some((vm) => vm.usbip && vm.vsockSocket === undefined),
  };
}
