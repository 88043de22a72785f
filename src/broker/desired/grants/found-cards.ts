import { selectorsNaming } from "../../../policy/decide-pci.ts";
import type { Vm } from "../../actual/vm.ts";
import type { Context, Owner } from "../owner.ts";

/**
 * A card that somebody else put in a VM belongs there until that VM stops, if a rule names its address. So a card that
 * a request takes out can also be put back.
 */
export class FoundCards implements Owner {
  constructor(private readonly context: Pick<Context, "config" | "table" | "vms" | "grants">) {}

  vmRefreshed(vm: Vm, { startedOrStopped }: { startedOrStopped: boolean }): void {
    const { config, table, grants } = this.context;
    const { policy } = config();
    for (const record of table.all()) {
      const { device } = record;
      if (device.kind !== "pci") continue;
      const isForeign = vm.attachmentOf(device.id)?.ours === false;
      if (isForeign && selectorsNaming(policy, device).length > 0 && !policy.pci.match(device)) {
        grants.give(record, { source: "hypervisor", lifetime: "plug", vm: vm.name });
      } else if (grants.find(record, "hypervisor")?.vm === vm.name && (startedOrStopped || vm.state === "down")) {
        grants.revoke(record, "hypervisor");
      }
    }
  }

  configured(): void {
    for (const vm of this.context.vms.all()) this.vmRefreshed(vm, { startedOrStopped: false });
  }
}
