// The reasons not to take a device out of the VM that has it.
import { type Device, isStorage } from "../../../model/device.ts";
import type { Handovers } from "../../actual/handovers.ts";
import type { Vm } from "../../actual/vm.ts";
import { isHandedTo } from "../../actual/vms.ts";
import { allowedVms } from "../goal.ts";
import type { Context, Owner } from "../owner.ts";
import type { Hold, Subject } from "./hold.ts";

/** The VM has it, and not by an attach of ours or through `vmm args`. */
export function isForeign({ id }: Device, vm: Vm, handovers: Pick<Handovers, "of">): boolean {
  return vm.attachmentOf(id)?.ours === false && handovers.of(id)?.undo.launched !== true;
}

/** What somebody else put in a VM may be its boot disk, so it leaves only when a request names it or its tag. */
export class ForeignDevices implements Owner {
  constructor(private readonly context: Pick<Context, "vms" | "handovers">) {}

  holdsOn({ device, verdict }: Subject): Hold[] {
    const { vms, handovers } = this.context;
    return vms.holders(device.id).flatMap((vm) => {
      if (!isForeign(device, vm, handovers)) return [];
      const isAllowed = allowedVms(verdict).some((name) => vms.named(name) === vm);
      const yieldsTo = ["release", "tag"];
      if (isAllowed || isHandedTo(handovers.of(device.id), vm)) yieldsTo.push("attach", "detach");
      // Ghaf suspends the cards on a VM's own command line with `pci suspend`.
      if (yieldsTo.includes("detach") && device.kind === "pci") yieldsTo.push("suspend");
      return { owner: "foreign", effect: "stays", vm, reason: `somebody else put it in ${vm.name}`, yieldsTo };
    });
  }
}

/** A guest may have data that it has not written yet, so storage leaves it only when somebody asks for that device. */
export class WritableStorage implements Owner {
  constructor(private readonly context: Pick<Context, "vms" | "handovers" | "choices">) {}

  holdsOn({ device, verdict, group, rules }: Subject): Hold[] {
    const { vms, handovers, choices } = this.context;
    // A detach that the guest has not obeyed yet still counts, even if the rule has gone since.
    if (group.some((member) => choices.isDetached(member.device))) return [];
    return vms.all().flatMap((vm) => {
      const storage = group.find((member) => this.isWritableIn(vm, member.device))?.device;
      if (!storage || (verdict.to !== "vm" && isForeign(device, vm, handovers))) return [];
      const yieldsTo = ["attach", "detach", "release", "answer", "undo", "returned"];
      if (rules.some((rule) => rule.skipOnSuspend === false)) yieldsTo.push("sleep", "suspend");
      const subject = storage === device ? "it" : `${storage.label} in its IOMMU group`;
      const reason = `${subject} is writable storage, which stays until it is detached or unplugged, or ${vm.name} stops`;
      return { owner: "storage", effect: "stays", vm, reason, yieldsTo };
    });
  }

  private isWritableIn(vm: Vm, device: Device): boolean {
    if (!isStorage(device)) return false;
    const attachment = vm.attachmentOf(device.id);
    if (!attachment && (vm.state === "running" || !vm.isUncertainAbout(device.id))) return false;
    if (attachment?.fault || attachment?.pending) return false;
    if (device.kind !== "block") return true;
    return !device.readOnly && (attachment?.writable ?? !this.context.handovers.of(device.id)?.undo.options?.readOnly);
  }
}
