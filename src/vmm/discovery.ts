// The VMs that hypervisors list themselves, for `general.discoverVms`.
import { messageOf } from "../common/failure.ts";
import { findProgram } from "../common/run.ts";
import type { Settings, VmConfig } from "../model/config.ts";
import type { VmDirectory } from "./hypervisor.ts";
import { HYPERVISORS, keyOf } from "./registry.ts";

export function installedDirectories(): [type: string, VmDirectory][] {
  return HYPERVISORS.flatMap(({ type, directory, programs = [] }) =>
    directory && programs.every(({ name }) => findProgram(name)) ? [[type, directory]] : [],
  );
}

/** Asks each hypervisor once. One that cannot be asked gets a warning, and adds none. */
export async function listVms(warn: (message: string) => void): Promise<VmConfig[]> {
  const vms: VmConfig[] = [];
  for (const [type, directory] of installedDirectories()) {
    await directory.list().then(
      (listed) => vms.push(...listed),
      (error: unknown) => warn(`cannot list the VMs of ${type}: ${messageOf(error)}`),
    );
  }
  return vms;
}

/** A config's own entries win, by name and by key, even those that are switched off. They only gain their identity. */
export function withListedVms({ vms, leftOutVms = [] }: Settings, listed: readonly VmConfig[]): VmConfig[] {
  const own = [...vms, ...leftOutVms];
  const names = new Set(own.map(({ name }) => name));
  const keys = new Set(own.map((vm) => keyOf({ name: "", type: "", ...vm })));
  const identities = new Map(listed.map((vm) => [keyOf(vm), vm.identity]));
  const identified = vms.map((vm) => {
    const identity = identities.get(keyOf(vm));
    return identity === undefined ? vm : { ...vm, identity };
  });
  return [...identified, ...listed.filter((vm) => !names.has(vm.name) && !keys.has(keyOf(vm)))];
}
