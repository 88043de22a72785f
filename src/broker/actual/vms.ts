import type { Config } from "../../config/config.ts";
import type { VmConfig } from "../../model/config.ts";
import { Vm, type VmEnvironment } from "./vm.ts";

/** What makes two entries the same VM, whatever they are called. */
export function addressOf({ type, socket, uri, domain }: VmConfig): string {
  return JSON.stringify([type, socket, uri, domain]);
}

function backendSettings({ name, cid, usbip, vsockSocket }: VmConfig, { general }: Config): string {
  return JSON.stringify([name, cid, usbip, vsockSocket, general.crosvm, general.usbipPort]);
}

/** The VMs of the config, and earlier ones that still hold devices of ours. */
export class Fleet {
  private readonly byAddress = new Map<string, Vm>();
  private readonly settings = new WeakMap<Vm, string>();
  private byName = new Map<string, Vm>();

  constructor(private readonly environment: VmEnvironment) {}

  /** Starts a survey of each VM that is new or changed. */
  configure(config: Config): void {
    for (const vm of this.byAddress.values()) vm.retired = true;
    this.byName = new Map();
    for (const entry of config.vms) {
      const vm = this.include(entry);
      const settings = backendSettings(entry, config);
      vm.config = entry;
      vm.retired = false;
      if (this.settings.get(vm) !== settings) vm.reopen();
      this.settings.set(vm, settings);
      this.byName.set(entry.name, vm);
    }
  }

  /** Notes that an earlier daemon may have left a device in this VM. */
  suspect(config: VmConfig, deviceId: string): void {
    const vm = this.include(config);
    vm.doubts.add(deviceId);
    if (vm.retired) void vm.survey();
  }

  configured(): Vm[] {
    return [...this.byName.values()];
  }

  all(): Vm[] {
    return [...this.byAddress.values()];
  }

  named(name: string): Vm | undefined {
    return this.byName.get(name);
  }

  holders(deviceId: string): Vm[] {
    return this.all().filter((vm) => vm.attachmentOf(deviceId));
  }

  /** A VM that may hold the device, and has yet to say. */
  doubter(deviceId: string): Vm | undefined {
    return this.all().find((vm) => vm.doubts.has(deviceId));
  }

  /** Lets go of the retired VMs that have nothing of ours left. */
  prune(isLeasedTo: (vm: Vm) => boolean): void {
    for (const [address, vm] of this.byAddress) {
      if (!vm.retired || vm.doubts.size > 0 || vm.attachments.some((attachment) => attachment.ours) || isLeasedTo(vm))
        continue;
      vm.close();
      this.byAddress.delete(address);
    }
  }

  close(): void {
    for (const vm of this.byAddress.values()) vm.close();
  }

  private include(config: VmConfig): Vm {
    const address = addressOf(config);
    const known = this.byAddress.get(address);
    if (known) return known;
    const vm = new Vm(config, this.environment);
    vm.retired = true;
    this.byAddress.set(address, vm);
    return vm;
  }
}
