// What a hypervisor's hook asks. The hypervisor waits for its hook, so it must not be asked anything meanwhile.
import { Failure } from "../../common/failure.ts";
import { HOOKED } from "../../vmm/registry.ts";
import type { Fields, Payload } from "../protocol/messages.ts";
import { type Call, perform } from "./call.ts";

/** The hook runs for every domain, so one that the config does not name is no error. */
function vmOfDomain(call: Call, domain: string): string | undefined {
  return call.config().vms.find((vm) => vm.type === HOOKED.type && (vm.domain ?? vm.name) === domain)?.name;
}

/** libvirt starts its autostart domains before it answers any client, so discovery may not know this one yet. */
async function startingVm(call: Call, domain: string, uuid?: string | null): Promise<string | undefined> {
  if (uuid) await call.vmFound?.({ name: domain, type: HOOKED.type, domain, identity: uuid });
  return vmOfDomain(call, domain);
}

export async function vmRestoring(call: Call, fields: Fields<"vm_restoring">): Promise<Payload<"vm_restoring">> {
  const vm = await startingVm(call, fields.domain, fields.uuid);
  const devices = call.control.devices().flatMap(({ device, verdict, target, state, vm: holder }) => {
    const isMeant =
      target === vm &&
      (holder ?? vm) === vm &&
      verdict.to === "vm" &&
      ["waiting", "attaching", "attached"].includes(state);
    return isMeant && !(fields.writable && verdict.rule?.readOnly) ? device : [];
  });
  return { entry: (await HOOKED.renewEntry?.(vm ?? fields.domain, fields, devices)) ?? null };
}

/** A domain would take a card that it lists from the running desktop, along with the card's IOMMU group. */
function requireAllowed(call: Call, vm: string, cards: readonly string[]): void {
  const all = call.control.devices().flatMap(({ device }) => (device.kind === "pci" ? device : []));
  for (const card of all.filter(({ address }) => cards.includes(address))) {
    const rules = all.flatMap(
      (one) => (one.unit === card.unit && call.config().policy.pci.match(one)?.entry.rule) || [],
    );
    const rule = rules.find(({ returnToHost, vms }) => returnToHost && !vms.includes(vm));
    if (!rule) continue;
    const cause = `${rule.name} keeps it for ${rule.vms.join(" or ")}; list ${vm} in vms and in that rule's allowedVms`;
    throw new Failure("not_allowed", `${vm} cannot have ${card.label}, because ${cause}`);
  }
}

export async function vmStarting(call: Call, { domain, uuid, cards }: Fields<"vm_starting">): Promise<void> {
  const vm = await startingVm(call, domain, uuid);
  await perform(call, `prepare the start of ${vm ?? domain}`, () => {
    requireAllowed(call, vm ?? domain, cards ?? []);
    if (vm === undefined) return;
    for (const { device, verdict } of call.control.devices()) {
      if (device.kind !== "pci" || device.bridge || verdict.to === "vm") continue;
      const rule = call.config().policy.pci.match(device)?.entry.rule;
      if (!rule?.returnToHost || !rule.vms.includes(vm)) continue;
      throw new Failure("protected", `${vm} cannot have ${device.label}, because ${verdict.reason}`);
    }
    return call.control.beforeStart(vm, cards ?? []);
  });
}

export async function vmStopped(call: Call, { domain }: Fields<"vm_stopped">): Promise<void> {
  const vm = vmOfDomain(call, domain);
  if (vm !== undefined) await perform(call, `clean up after ${vm}`, () => call.control.afterStop(vm));
}
