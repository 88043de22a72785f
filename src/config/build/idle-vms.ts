// The Python tool looks at a VM only when a rule leads to it, and generated configs list every VM of the machine.
import type { GuestLimits, LeftOutVm, Settings } from "../../model/config.ts";
import { VM_TYPES } from "../../vmm/registry.ts";
import { quote } from "../problems.ts";
import type { Places } from "../schema/places.ts";
import { suggestion } from "../suggest.ts";

type Unchecked = Record<string, unknown>;

/** What still counts of the VMs that are left out. Empty if there are none. */
type IdleVms = Pick<Settings, "leftOutVms" | "guestLimits">;

const isMapping = (value: unknown): value is Unchecked => typeof value === "object" && value !== null;

/**
 * Leaves out the VMs that no rule names, if they are switched off or, in JSON, have a type for which there is no back end.
 * Their limits on the API stay in force, as their guests may run all the same.
 */
export function dropIdleVms(file: Unchecked, places: Places): IdleVms {
  const { vms } = file;
  if (!Array.isArray(vms)) return {};
  const written: unknown[] = [...vms];
  const rules = Object.entries(file).flatMap(([key, list]) => (key.endsWith("Passthrough") ? list : []));
  const named = new Set(rules.filter(isMapping).flatMap(({ targetVm, allowedVms }) => targetVm ?? allowedVms));
  const switchedOn = new Set(vms.filter((vm) => vm.enable !== false).map((vm) => vm.name));
  for (const [index, vm] of vms.entries()) {
    if (!isMapping(vm)) continue;
    const isNamed = vm.name !== undefined && named.has(vm.name);
    const isOff = vm.enable === false;
    if (isOff && isNamed && !switchedOn.has(vm.name)) {
      places.warn(
        vm,
        null,
        `the VM ${quote(vm.name)} is switched off, but stays in use because a rule names it; switch off the rule too`,
      );
    } else if (isOff) {
      // A hole keeps the places of the other items.
      delete vms[index];
    } else if (!isNamed && places.isJson && !VM_TYPES.includes(String(vm.type))) {
      places.warn(
        vm,
        "type",
        `${places.pathOf(vm)} is left out, as its type is not known; ${suggestion(String(vm.type), VM_TYPES)}`,
      );
      delete vms[index];
    }
  }
  const dropped = written.filter((_, index) => !(index in vms)).filter(isMapping);
  return dropped.length > 0 ? { leftOutVms: dropped.map(namesOf), guestLimits: dropped.flatMap(limitsOf) } : {};
}

function namesOf({ name, type, domain, vmid }: Unchecked): LeftOutVm {
  const text = (value: unknown): string | undefined => (typeof value === "string" ? value : undefined);
  return { name: text(name), type: text(type), domain: text(domain), vmid: Number(vmid) || undefined };
}

function limitsOf({ name, cid, permissions, ownDevicesOnly }: Unchecked): GuestLimits[] {
  if (typeof cid !== "number" || (permissions === undefined && !ownDevicesOnly)) return [];
  return [
    {
      cid,
      ...(Array.isArray(permissions) && { atMost: permissions.map(String) }),
      ...(Boolean(ownDevicesOnly) && { onlyVm: String(name ?? `CID ${cid}`) }),
    },
  ];
}
