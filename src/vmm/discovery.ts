// The VMs that hypervisors list themselves, for `general.discoverVms`.
import { existsSync } from "node:fs";
import { messageOf } from "../common/failure.ts";
import { findProgram } from "../common/run.ts";
import type { Assignments } from "../model/assignments.ts";
import type { Settings, VmConfig } from "../model/config.ts";
import type { RemoteVm } from "../model/usb-stream.ts";
import type { Hypervisor, VmDirectory } from "./hypervisor.ts";
import { HYPERVISORS, keyOf, remoteVm } from "./registry.ts";

/** What `pick` finds in each hypervisor whose programs are installed. */
export function installed<T>(pick: (hypervisor: Hypervisor) => T | undefined): [type: string, T][] {
  return HYPERVISORS.flatMap((hypervisor) => {
    const picked = pick(hypervisor);
    const { type, programs = [] } = hypervisor;
    return picked && programs.every(({ name }) => findProgram(name)) ? [[type, picked]] : [];
  });
}

export function installedDirectories(): [type: string, VmDirectory][] {
  return installed(({ directory }) => directory);
}

/** Asks each hypervisor once. One that cannot be asked gets a warning, and adds none. */
export async function listAssignments(warn: (message: string) => void): Promise<Assignments> {
  const lists = installed(({ assignments }) => assignments).map(([type, assignments]) =>
    assignments.list().catch((error: unknown) => warn(`cannot list the devices of ${type}: ${messageOf(error)}`)),
  );
  return new Map((await Promise.all(lists)).flatMap((list) => [...(list ?? [])]));
}

/** Asks each hypervisor once. One that cannot be asked gets a warning, and adds none. */
export async function listVms(warn: (message: string) => void): Promise<VmConfig[]> {
  const vms: VmConfig[] = [];
  for (const [type, directory] of installedDirectories()) {
    if (!directory.sockets.some(existsSync)) continue;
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

/** A VM of this machine keeps its name, unless the machine has joined itself so that the VM can migrate. */
export function withRemoteVms(config: Settings, remote: readonly RemoteVm[]): VmConfig[] {
  const vms = config.vms.filter((vm) => !remote.some(({ name, isOwn }) => isOwn && name === vm.name));
  const listed = remote.map(({ name, isOwn }) => ({ ...remoteVm(name), migrates: isOwn }));
  return withListedVms({ ...config, vms }, listed);
}
