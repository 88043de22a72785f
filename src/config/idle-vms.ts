// The Python tool looks at a VM only when a rule leads to it, and generated configs list every VM of the machine.
import type { GuestLimits } from "../model/config.ts";
import { VM_TYPES } from "../vmm/registry.ts";
import type { Places } from "./places.ts";
import { quote } from "./problems.ts";
import { suggestion } from "./suggest.ts";

type Unchecked = Record<string, unknown>;

const isMapping = (value: unknown): value is Unchecked => typeof value === "object" && value !== null;

/**
 * Leaves out the VMs that no rule names, if they are switched off or have a type for which there is no back end.
 * Returns their limits on the API, as their guests may run all the same.
 */
export function dropIdleVms(file: Unchecked, places: Places): GuestLimits[] {
  const { vms } = file;
  if (!Array.isArray(vms)) return [];
  const written: unknown[] = [...vms];
  const rules = Object.entries(file).flatMap(([key, list]) => (key.endsWith("Passthrough") ? list : []));
  // A rule that may have been meant to be off does not keep a VM in the config.
  const certain = rules.filter(isMapping).filter((rule) => places.isJson || !places.isDoubtful(rule));
  const named = new Set(certain.flatMap(({ targetVm, allowedVms }) => targetVm ?? allowedVms));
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
    } else if (!isNamed && !places.problems.pedantic && !VM_TYPES.includes(String(vm.type))) {
      places.warn(
        vm,
        "type",
        `${places.pathOf(vm)} is left out, as its type is not known; ${suggestion(String(vm.type), VM_TYPES)}`,
      );
      delete vms[index];
    }
  }
  return written.flatMap((vm, index) => (isMapping(vm) && !(index in vms) ? limitsOf(vm) : []));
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
