// What a VM's start script or its hypervisor's hook asks. A hypervisor that waits for its hook must not be asked anything.
import { Failure } from "../../common/failure.ts";
import { hypervisorOf } from "../../vmm/registry.ts";
import { requesterOf, vmFor } from "../access/own-devices.ts";
import type { Fields, Payload } from "../protocol/messages.ts";
import { type Call, perform } from "./call.ts";
import { launchArgs } from "./launch-args.ts";

export async function vmmArgs(call: Call, fields: Fields<"vmm_args">): Promise<Payload<"vmm_args">> {
  const vm = vmFor(call.access, fields.vm) as string;
  const reserve = (name: string): Promise<void> => call.control.reserve(name, requesterOf(call.access));
  // Each warning is about something that the VM starts without, which the caller should know too.
  const warnings: string[] = [];
  const warn = (message: string): void => {
    call.log.warn(message);
    warnings.push(message);
  };
  const control = { devices: call.control.devices, reserve };
  const context = { config: call.config(), control, log: { ...call.log, warn } };
  const words = await perform(call, `prepare the start of ${vm}`, () => launchArgs(context, { ...fields, vm }));
  return { vmm_args: words, ...(warnings.length > 0 && { warnings }) };
}

/** The hook runs for every domain, so one that the config does not name is no error. */
function vmOfDomain(call: Call, domain: string): string | undefined {
  return call.config().vms.find((vm) => hypervisorOf(vm).hookPaths && (vm.domain ?? vm.name) === domain)?.name;
}

export async function vmStarting(call: Call, { domain }: Fields<"vm_starting">): Promise<void> {
  const vm = vmOfDomain(call, domain);
  if (vm === undefined) return;
  await perform(call, `prepare the start of ${vm}`, () => {
    for (const { device, verdict } of call.control.devices()) {
      if (device.kind !== "pci" || device.bridge || verdict.to === "vm") continue;
      const rule = call.config().policy.pci.match(device)?.entry.rule;
      if (!rule?.returnToHost || !rule.vms.includes(vm)) continue;
      throw new Failure("protected", `${vm} cannot have ${device.label}, because ${verdict.reason}`);
    }
    return call.control.beforeStart(vm);
  });
}

export async function vmStopped(call: Call, { domain }: Fields<"vm_stopped">): Promise<void> {
  const vm = vmOfDomain(call, domain);
  if (vm !== undefined) await perform(call, `clean up after ${vm}`, () => call.control.afterStop(vm));
}
