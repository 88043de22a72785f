// Checks the VMs, and what rules ask of them.
import type { DeviceKind } from "../devices/device.ts";
import { BACKEND_TYPES, canTake } from "../vmm/backends.ts";
import type { VmConfig } from "./config.ts";
import type { Places } from "./places.ts";
import { quote } from "./problems.ts";
import type { ConfigFile } from "./schema.ts";
import { suggestion } from "./suggest.ts";
import type { Entry } from "./tree.ts";

type VmEntry = NonNullable<ConfigFile["vms"]>[number];

/** The keys of a rule that name VMs or depend on them. */
export interface Targets {
  targetVm?: string;
  allowedVms?: string[];
  allow?: object[];
  guestReset?: boolean;
  autoOvmf?: boolean;
}

const KIND_NAMES: Record<DeviceKind, string> = {
  usb: "USB devices",
  pci: "PCI devices",
  evdev: "input devices",
  block: "disks",
};

export class Vms {
  readonly list: VmConfig[] = [];
  /** Null for an entry that has been refused: rules that name it need no error of their own. */
  private readonly byName = new Map<string, VmConfig | null>();

  constructor(
    private readonly entries: VmEntry[],
    private readonly places: Places,
    /** Refuse rules that the Python tool loaded but could never carry out. */
    private readonly pedantic: boolean,
  ) {
    for (const key of ["name", "socket", "domain", "cid", "vsockSocket"] as const) this.refuseDuplicates(key);
    entries.forEach((entry) => {
      const { description: _description, enable: _enable, disable: _disable, name, type, ...settings } = entry;
      const vm = name && type ? { name, type, ...settings } : null;
      if (name) this.byName.set(name, vm);
      if (vm) this.add(vm, entry);
    });
  }

  /** The VMs of a rule. With none, the rule is skipped. */
  targetsOf(rule: Targets, kind: DeviceKind | "acpi"): string[] {
    const { targetVm, allowedVms = [] } = rule;
    if (targetVm !== undefined) {
      if (allowedVms.length > 0)
        this.places.warn(rule, "allowedVms", "allowedVms is ignored beside targetVm; remove one");
      this.checkTarget(rule, kind, targetVm, [rule, "targetVm"]);
      return [targetVm];
    }
    allowedVms.forEach((name, index) => {
      this.checkTarget(rule, kind, name, [allowedVms, index]);
    });
    if (allowedVms.length === 0 && rule.allow?.length) {
      const leftBlank = this.places.source(rule, "targetVm") ?? this.places.source(rule, "allowedVms");
      const message = `${this.places.pathOf(rule)} names no VM`;
      if (leftBlank) this.places.warn(rule, null, `${message}, so it is skipped`);
      else this.places.error(rule, null, `${message}; add "targetVm"`);
    }
    return [...new Set(allowedVms)];
  }

  private refuseDuplicates(key: keyof VmEntry): void {
    const owners = new Map<unknown, VmEntry>();
    this.entries.forEach((entry) => {
      // Two hypervisors may each have a domain of the same name.
      const identity = key === "domain" ? JSON.stringify([entry.type, entry.uri, entry.domain]) : entry[key];
      const earlier = owners.get(identity);
      if (earlier)
        this.places.error(
          entry,
          key,
          `duplicate VM ${key} ${quote(entry[key])}: ${this.places.pathOf(earlier)} has it too; give each VM its own`,
        );
      else if (entry[key] !== undefined) owners.set(identity, entry);
    });
  }

  private add(vm: VmConfig, entry: VmEntry): void {
    const { places } = this;
    const { address } = BACKEND_TYPES[vm.type];
    const subject = `the ${vm.type} VM ${quote(vm.name)}`;
    this.list.push(vm);
    if (vm[address] === undefined) places.error(entry, null, `${subject} needs "${address}"`);
    if (vm.usbip && vm.cid === undefined && vm.vsockSocket === undefined) {
      places.error(entry, "usbip", `${subject} needs "cid" or "vsockSocket" for usbip`);
    }
    const unused = [address === "socket" ? "domain" : "socket", ...(vm.type === "libvirt" ? [] : ["uri"])];
    for (const key of unused) if (key in vm) places.warn(entry, key, `${subject} does not use "${key}"`);
    for (const key of ["permissions", "ownDevicesOnly"] as const) {
      if (vm[key] && vm.cid === undefined)
        places.error(entry, key, `${subject} needs "cid" for ${key}, as the API knows guests by it`);
    }
  }

  private describeUnknown(name: string): string {
    const written = this.places.treeOf(this.entries);
    const isNamed = ({ key, value }: Entry): boolean => key === "name" && value.kind === "leaf" && value.text === name;
    if (written?.kind === "list" && written.items.some((item) => item.kind === "map" && item.entries.some(isNamed))) {
      return `the VM ${quote(name)} is switched off; switch it on, or take it out of this rule`;
    }
    const known = [...this.byName.keys()];
    return `unknown VM ${quote(name)}; ${known.length > 0 ? suggestion(name, known) : 'add it to "vms"'}`;
  }

  private checkTarget(rule: Targets, kind: DeviceKind | "acpi", name: string, at: [object, string | number]): void {
    const { places } = this;
    const vm = this.byName.get(name);
    const tolerated = this.pedantic ? "error" : "warn";
    // The Python tool loads rules from a file that has no "vms" yet.
    if (vm === undefined) places[places.treeOf(this.entries) ? "error" : tolerated](...at, this.describeUnknown(name));
    if (!vm) return;
    const subject = `the ${vm.type} VM ${quote(name)}`;
    if (vm.type !== "qemu" && (kind === "acpi" || rule.autoOvmf)) {
      places.warn(...at, `${subject} gets no ${kind === "acpi" ? "ACPI tables" : "OVMF firmware"}: only qemu does`);
    }
    if (kind !== "acpi" && !canTake(vm, kind)) {
      const fix = kind === "usb" ? 'give it "usbip": true and run `vhotplug guest` in it' : "choose another VM";
      const report = vm.type === "cloud-hypervisor" ? tolerated : "error";
      places[report](...at, `${subject} cannot take ${KIND_NAMES[kind]}; ${fix}`);
    }
    if (rule.guestReset !== undefined && (vm.usbip || !["qemu", "libvirt"].includes(vm.type))) {
      places.error(
        rule,
        "guestReset",
        `${subject} cannot honour guestReset${vm.usbip ? " over usbip" : ""}; remove it`,
      );
    }
  }
}
