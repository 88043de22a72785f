import type { Settings, VmConfig } from "../../model/config.ts";
import { keyOf, programsFor } from "../../vmm/registry.ts";
import type { HandoverState } from "./handovers.ts";
import { Vm, type VmEnvironment } from "./vm.ts";

function backendSettings(vm: VmConfig, { general }: Settings): string {
  return JSON.stringify([
    vm.name,
    vm.identity,
    vm.socket,
    vm.cid,
    vm.usbip,
    vm.vsockSocket,
    programsFor(vm, general),
    general.usbipPort,
  ]);
}

export function isHandedTo(handover: HandoverState | undefined, vm: Vm): boolean {
  return handover?.undo.vm != null && keyOf(handover.undo.vm) === keyOf(vm.config);
}

/** The VMs of the config, and earlier ones that still hold devices of ours. */
export class Vms {
  private readonly byKey = new Map<string, Vm>();
  private readonly settings = new WeakMap<Vm, string>();
  private byName = new Map<string, Vm>();

  constructor(private readonly environment: VmEnvironment) {}

  /** Starts a refresh of each VM that is new or changed. */
  configure(config: Settings): void {
    for (const vm of this.byKey.values()) vm.configure(null);
    this.byName = new Map();
    for (const entry of config.vms) {
      const vm = this.include(entry);
      const settings = backendSettings(entry, config);
      vm.configure(entry);
      if (this.settings.get(vm) !== settings) vm.reopen();
      this.settings.set(vm, settings);
      this.byName.set(entry.name, vm);
    }
  }

  /** Notes that an earlier daemon may have left a device in this VM. */
  markUncertain(config: VmConfig, deviceId: string): void {
    const vm = this.include(config);
    vm.markUncertain(deviceId);
    if (vm.removedFromConfig) void vm.refresh();
  }

  configured(): Vm[] {
    return [...this.byName.values()];
  }

  all(): Vm[] {
    return [...this.byKey.values()];
  }

  named(name: string): Vm | undefined {
    return this.byName.get(name);
  }

  holders(deviceId: string): Vm[] {
    return this.all().filter((vm) => vm.attachmentOf(deviceId));
  }

  /** A VM that may hold the device, and whose hypervisor has yet to confirm or deny it. */
  possibleHolder(deviceId: string): Vm | undefined {
    return this.all().find((vm) => vm.isUncertainAbout(deviceId));
  }

  /** Removes the entries of an unplugged device from the VMs that may have one. */
  removeStale(deviceId: string): void {
    for (const vm of this.all()) {
      if (vm.attachmentOf(deviceId) || vm.isUncertainAbout(deviceId)) vm.removeStale(deviceId);
    }
  }

  /** Forgets the VMs that have left the config and have nothing of ours any more. */
  prune(handovers: () => HandoverState[]): void {
    for (const [key, vm] of this.byKey) {
      if (!vm.removedFromConfig || vm.mayHoldOurDevices) continue;
      if (handovers().some((handover) => isHandedTo(handover, vm))) continue;
      vm.close();
      this.byKey.delete(key);
    }
  }

  close(): void {
    for (const vm of this.byKey.values()) vm.close();
  }

  private include(config: VmConfig): Vm {
    const key = keyOf(config);
    const vm = this.byKey.get(key) ?? new Vm(config, this.environment);
    this.byKey.set(key, vm);
    return vm;
  }
}
