import { type Journal, writeOrWarn } from "../../../state/journal.ts";
import type { Context, Owner } from "../owner.ts";
import { type Hold, type Subject, skipsSuspend } from "./hold.ts";
import { isForeign } from "./stays.ts";

/** Keeps every device out of VMs from logind's signal until the wake, also across a restart of the daemon. */
export class Sleep implements Owner {
  private readonly journal: Journal<true>;
  private isOn: boolean;

  constructor(
    private readonly context: Pick<Context, "table" | "vms" | "handovers" | "enqueue" | "openJournal" | "log">,
  ) {
    this.journal = context.openJournal("sleep");
    this.isOn = this.journal.get("host") === true;
  }

  get hasBegun(): boolean {
    return this.isOn;
  }

  holdsOn({ device, group, rules }: Subject): Hold[] {
    if (!this.isOn || skipsSuspend(rules)) return [];
    const { vms, handovers } = this.context;
    // A card that somebody else put in the VM stays, and an IOMMU group is not split.
    const hasForeignCard = vms
      .holders(device.id)
      .some((vm) => group.some((member) => isForeign(member.device, vm, handovers)));
    const reason = "it is suspended until the host wakes";
    return hasForeignCard ? [] : [{ owner: "sleep", effect: "out", state: "suspended", reason }];
  }

  set(isOn: boolean): void {
    const { table, enqueue, log } = this.context;
    this.isOn = isOn;
    writeOrWarn(log, () => (isOn ? this.journal.set("host", true) : this.journal.delete("host")));
    // USB devices go first: they leave at once, while the others need the guest's consent.
    const usbFirst = table.all().toSorted((a, b) => Number(b.device.kind === "usb") - Number(a.device.kind === "usb"));
    for (const record of usbFirst) void enqueue(record);
  }
}
