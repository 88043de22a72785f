// Checks the VMs, and what rules ask of them.

import { DEFAULT_RUNTIME_DIR, type VmConfig } from "../../model/config.ts";
import type { DeviceKind } from "../../model/device.ts";
import { KINDS } from "../../model/kinds.ts";
import type { Rule } from "../../model/verdict.ts";
import { canTake, hypervisorOf } from "../../vmm/registry.ts";
import { refusalOfProxmoxVm } from "../../vmm/shared/address.ts";
import { MAX_LISTED, quote } from "../problems.ts";
import type { Places } from "../schema/places.ts";
import type { ConfigFile } from "../schema/schema.ts";
import { isWithin, simplified, suggestion } from "../suggest.ts";

type VmEntry = NonNullable<ConfigFile["vms"]>[number];

/** The keys of a rule that name VMs or depend on them. */
interface Targets extends Pick<Rule, "guestReset" | "inputLinux" | "grabToggle" | "autoOvmf"> {
  targetVm?: string;
  allowedVms?: string[];
  allow?: object[];
}

export class VmChecks {
  readonly list: VmConfig[] = [];
  /** Null for an entry that has been refused: rules that name it need no error of their own. */
  private readonly byName = new Map<string, VmConfig | null>();
  private readonly entries: VmEntry[];
  /** What is said about each name that `vms` lacks. Null where nothing is. */
  private readonly unknownNames = new Map<string, string | null>();

  constructor(
    private readonly file: ConfigFile,
    private readonly places: Places,
    private readonly pedantic: boolean,
  ) {
    this.entries = file.vms ?? [];
    this.entries.forEach((entry) => {
      if (entry.type && hypervisorOf({ type: entry.type }).address === "domain") entry.domain ??= entry.name;
    });
    for (const key of ["name", "socket", "domain", "vmid", "cid", "vsockSocket"] as const) this.refuseDuplicates(key);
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
    if (allowedVms.length === 0) this.reportNoVm(rule);
    return [...new Set(allowedVms)];
  }

  /** `null` or `[]` says that no VM was meant, and the Python tool skips such a rule. */
  private reportNoVm(rule: Targets): void {
    const { places } = this;
    const message = `${places.pathOf(rule)} names no VM`;
    const hasKey = places.source(rule, "targetVm") ?? places.source(rule, "allowedVms");
    if (!hasKey && !places.isJson)
      places.refuse(rule, null, `${message}; add "targetVm", or remove the dash before it`);
    else if (rule.allow?.length) places.warn(rule, null, `${message}, so it is skipped`);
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
      places.fault(entry, null, `${subject} needs "socket", as it gets devices only from vmm args without one`);
    }
    if (address === "vmid") vm.identity = String(vm.vmid);
    if (address === "vmid" && vm.vmid === undefined) places.error(entry, null, `${subject} needs "vmid"; see qm list`);
    const refusal = address === "socket" && refusalOfProxmoxVm(vm.socket ?? "");
    if (refusal) places.error(entry, "socket", refusal);
    if (vm.usbip && vm.cid === undefined && vm.vsockSocket === undefined) {
      places.error(entry, "usbip", `${subject} needs "cid" or "vsockSocket" for usbip`);
    }
    const unused = ["socket", "domain", "vmid", "uri"].filter((key) => key !== address && !(key === "uri" && usesUri));
    for (const key of unused) if (key in vm) places.warn(entry, key, `${subject} does not use "${key}"`);
    for (const key of ["permissions", "ownDevicesOnly"] as const) {
      if (vm[key] && vm.cid === undefined)
        places.error(entry, key, `${subject} needs "cid" for ${key}, as the API knows guests by it`);
    }
  }

  private describeUnknown(name: string): string | null {
    const discovers = this.file.general?.discoverVms;
    const unknown = `unknown VM ${quote(name)}`;
    // Each name is compared with every VM, so only those that the report has room for get a suggestion.
    if (this.unknownNames.size >= MAX_LISTED) return discovers ? null : unknown;
    const known = [...this.byName.keys()];
    if (!discovers) {
      const fix = 'add it to "vms", or write "discoverVms: true" under "general"';
      return `${unknown}; ${known.length > 0 ? `${suggestion(name, known).replace(/[^?]$/, "$&.")} Otherwise ${fix}` : fix}`;
    }
    // A discovered VM may have any name, and often differs from a listed one only in a number.
    const letters = (text: string): string => text.replace(/\d/g, "");
    const meant = known.find((vm) => isWithin(1, simplified(vm), simplified(name)) && letters(vm) !== letters(name));
    return meant ? `${unknown}; did you mean ${quote(meant)}? Otherwise add it to "vms"` : null;
  }

  private reportUnknown(name: string, at: [object, string | number]): void {
    if (!this.unknownNames.has(name)) this.unknownNames.set(name, this.describeUnknown(name));
    const message = this.unknownNames.get(name);
    // Generated configs keep the rules of a VM that an image leaves out. Their devices wait, as for a VM that is down.
    if (message) this.places[this.pedantic && this.places.isJson ? "error" : "fault"](...at, message);
  }

  private checkTarget(rule: Targets, kind: DeviceKind | "acpi", name: string, at: [object, string | number]): void {
    const { places } = this;
    const vm = this.byName.get(name);
    if (vm === undefined) this.reportUnknown(name, at);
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
