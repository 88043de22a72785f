// Checks the VMs, and what rules ask of them.

import type { VmConfig } from "../../model/config.ts";
import { DEFAULT_RUNTIME_DIR } from "../../model/defaults.ts";
import type { DeviceKind } from "../../model/device.ts";
import { KINDS } from "../../model/kinds.ts";
import { canTake, hypervisorOf } from "../../vmm/registry.ts";
import { quote } from "../problems.ts";
import type { Places } from "../schema/places.ts";
import type { ConfigFile } from "../schema/schema.ts";
import { suggestion } from "../suggest.ts";
import { isBlank, type Tree } from "../tree.ts";

type VmEntry = NonNullable<ConfigFile["vms"]>[number];

/** The keys of a rule that name VMs or depend on them. */
export interface Targets {
  targetVm?: string;
  allowedVms?: string[];
  allow?: object[];
  guestReset?: boolean;
  inputLinux?: boolean;
  grabToggle?: string;
  autoOvmf?: boolean;
}

export class VmChecks {
  readonly list: VmConfig[] = [];
  /** Null for an entry that has been refused: rules that name it need no error of their own. */
  private readonly byName = new Map<string, VmConfig | null>();
  private readonly entries: VmEntry[];

  constructor(
    private readonly file: ConfigFile,
    private readonly places: Places,
  ) {
    this.entries = file.vms ?? [];
    this.entries.forEach((entry) => {
      if (entry.type && hypervisorOf({ type: entry.type }).address === "domain") entry.domain ??= entry.name;
    });
    for (const key of ["name", "socket", "domain", "cid", "vsockSocket"] as const) this.refuseDuplicates(key);
    this.entries.forEach((entry) => {
      const { description: _description, enable: _enable, disable: _disable, name, type, ...settings } = entry;
      const vm = name && type ? { name, type, ...settings } : null;
      if (name) this.byName.set(name, vm);
      if (vm) this.add(vm, entry);
    });
  }

  /** The VMs of a rule, whether or not "vms" has them. */
  targetsOf(rule: Targets, kind: DeviceKind | "acpi"): string[] {
    const { targetVm, allowedVms = [] } = rule;
    if (rule.grabToggle && !rule.inputLinux) {
      this.places.warn(rule, "grabToggle", 'grabToggle has no effect without "inputLinux": true');
    }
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
      const message = `${this.places.pathOf(rule)} names no VM`;
      if (this.hasLostItsVm(rule))
        this.places.slip(rule, null, `${message}, so no VM gets its devices; add "targetVm"`);
      else if (this.targetKeyOf(rule)) this.places.warn(rule, null, `${message}, so it is skipped`);
      else this.places.fault(rule, null, `${message}, so it takes nothing; add "targetVm"`);
    }
    return [...new Set(allowedVms)];
  }

  /** For a rule with no VM: whether one was meant. `null` says that none was, and the Python tool skips such a rule. */
  hasLostItsVm(rule: Targets): boolean {
    const written = this.targetKeyOf(rule);
    if (this.places.isJson) return false;
    return written === undefined || isBlank(written) || (written.kind === "list" && written.items.some(isBlank));
  }

  private targetKeyOf(rule: Targets): Tree | undefined {
    return this.places.source(rule, "targetVm") ?? this.places.source(rule, "allowedVms");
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
    const { address, usesUri } = hypervisorOf(vm);
    const subject = `the ${vm.type} VM ${quote(vm.name)}`;
    this.list.push(vm);
    if (address === "socket" && vm.socket === undefined) {
      // "vmm args" needs no socket, so the VM stays, as one that is never seen to run.
      vm.socket = `${this.file.general?.runtimeDir ?? DEFAULT_RUNTIME_DIR}/no-socket-${this.list.length}`;
      places.fault(entry, null, `${subject} needs "socket"; without it, it gets devices only from vmm args`);
    }
    if (vm.usbip && vm.cid === undefined && vm.vsockSocket === undefined) {
      places.error(entry, "usbip", `${subject} needs "cid" or "vsockSocket" for usbip`);
    }
    const unused = [address === "socket" ? "domain" : "socket", ...(usesUri ? [] : ["uri"])];
    for (const key of unused) if (key in vm) places.warn(entry, key, `${subject} does not use "${key}"`);
    for (const key of ["permissions", "ownDevicesOnly"] as const) {
      if (vm[key] && vm.cid === undefined)
        places.error(entry, key, `${subject} needs "cid" for ${key}, as the API knows guests by it`);
    }
  }

  private describeUnknown(name: string): string {
    const known = [...this.byName.keys()];
    return `unknown VM ${quote(name)}; ${known.length > 0 ? suggestion(name, known) : 'add it to "vms"'}`;
  }

  private checkTarget(rule: Targets, kind: DeviceKind | "acpi", name: string, at: [object, string | number]): void {
    const { places } = this;
    const vm = this.byName.get(name);
    // Generated configs keep the rules of a VM that an image leaves out. Their devices wait, as for a VM that is down.
    if (vm === undefined && !this.file.general?.discoverVms) places.fault(...at, this.describeUnknown(name));
    if (!vm) return;
    const subject = `the ${vm.type} VM ${quote(name)}`;
    const { launchSyntax, toleratesOtherKinds, supportsGuestReset } = hypervisorOf(vm);
    if (kind === "acpi" ? !launchSyntax?.acpiTable : rule.autoOvmf && !launchSyntax?.ovmf) {
      const [what, where] = kind === "acpi" ? ["ACPI tables", "the table exists"] : ["OVMF", "an NVIDIA card matches"];
      places.warn(...at, `${subject} cannot take ${what}, so "vmm args" fails for it if ${where}`);
    }
    if (kind !== "acpi" && !canTake(vm, kind)) {
      const fix = kind === "usb" ? 'give it "usbip": true and run `vhotplug guest` in it' : "choose another VM";
      const report = toleratesOtherKinds ? "fault" : "error";
      places[report](...at, `${subject} cannot take ${KINDS[kind].plural}; ${fix}`);
    }
    if (rule.inputLinux && !hypervisorOf(vm).supportsInputLinux) {
      places.error(rule, "inputLinux", `${subject} does not support inputLinux; remove it`);
    }
    if (rule.guestReset !== undefined && (vm.usbip || !supportsGuestReset)) {
      places.error(
        rule,
        "guestReset",
        `${subject} does not support guestReset${vm.usbip ? " over usbip" : ""}; remove it`,
      );
    }
  }
}
