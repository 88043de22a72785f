// The VMs that hypervisors list themselves, for `general.discoverVms`.
import { messageOf } from "../../common/failure.ts";
import type { Settings, VmConfig } from "../../model/config.ts";
import { HYPERVISORS } from "../registry.ts";

/** Asks each hypervisor once. One that cannot be asked gets a warning, and adds none. */
export async function listVms(warn: (message: string) => void): Promise<VmConfig[]> {
  const lists = HYPERVISORS.map(async ({ type, loadDirectory }) => {
    try {
      return (await (await loadDirectory?.())?.directory.list()) ?? [];
    } catch (error) {
      warn(`cannot list the VMs of ${type}: ${messageOf(error)}`);
      return [];
    }
  });
  return (await Promise.all(lists)).flat();
}

/** A config's own entries win, by name and by domain, even those that are switched off. */
export function withListedVms({ vms, leftOutVms = [] }: Settings, listed: readonly VmConfig[]): VmConfig[] {
  const own = [...vms, ...leftOutVms];
  const isNew = ({ name, type, domain }: VmConfig): boolean =>
    !own.some((vm) => vm.name === name || (vm.type === type && vm.domain === domain));
  return [...vms, ...listed.filter(isNew)];
}
