// What a hypervisor's hook reports. The hypervisor waits for the reply, so it must not be asked anything meanwhile.
import { Failure } from "../../common/failure.ts";
import { hypervisorOf } from "../../vmm/registry.ts";
import type { Fields } from "../protocol/messages.ts";
import { type Call, perform } from "./call.ts";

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
