import type { Vm } from "../../actual/vm.ts";
import type { DeviceRecord, Note } from "../device-table.ts";
import type { Plan } from "../goal.ts";
import type { Context, Owner } from "../owner.ts";
import type { Hold, Subject } from "./hold.ts";

/** Keeps a device that has never been sent to a VM out of them, where its rule or the daemon's flags ask for that. */
export class Newcomers implements Owner {
  /** `found`: it was there before a daemon that was started without `-a`. */
  private readonly notes: Note<"plugged" | "found">;

  constructor(
    private readonly context: Pick<Context, "config" | "table" | "handovers" | "choices" | "grants">,
    private readonly attachConnected: boolean,
  ) {
    this.notes = context.table.note("newcomer");
  }

  holdsOn({ record, device, verdict, currentVm, hostVerdict }: Subject): Hold[] {
    const note = this.notes.get(record);
    if (!note || verdict.to !== "vm" || currentVm !== undefined) return [];
    const { config, choices } = this.context;
    const { rule, vms, loan, isolated } = verdict;
    const hold = { effect: "out", yieldsTo: ["attach", "reserve"] } as const;
    if (note === "plugged") {
      const isRemembered = rule?.rememberChoice && vms.includes(choices.rememberedVm(device) ?? "");
      if (!rule?.userChooses || rule.chooseVm === "running" || isRemembered) return [];
      const reason = `it is waiting for you to choose a VM: ${vms.join(", ")}`;
      return [{ ...hold, owner: "choice", state: "choosing", reason }];
    }
    if (loan) return [];
    const { enable, deauthorizeUnmatched } = config().usbAuthorization;
    const reason = "it was plugged in before the daemon started, and --attach-connected (-a) is off";
    const isBlocked = device.kind === "usb" && enable && (deauthorizeUnmatched || hostVerdict().to !== "host");
    if (isBlocked) return [{ ...hold, owner: "start", instead: "nowhere", state: "blocked", reason }];
    return [{ ...hold, owner: "start", instead: "untouched", state: isolated ? "isolated" : "host", reason }];
  }

  found(record: DeviceRecord, isKnown: boolean): void {
    if (this.attachConnected) this.requested(record);
    else if (!isKnown && !this.context.handovers.of(record.device.id)) this.notes.set(record, "found");
  }

  plugged(record: DeviceRecord): void {
    this.notes.set(record, "plugged");
  }

  settled(record: DeviceRecord, { tentative }: Plan, arrivedIn: Vm | undefined): void {
    if (arrivedIn && !tentative) this.requested(record, arrivedIn.name);
  }

  isJustPlugged(record: DeviceRecord): boolean {
    return this.notes.get(record) === "plugged";
  }

  /** A reload has given the device another rule, which applies even without `-a`. */
  ruleChanged(record: DeviceRecord): void {
    if (this.notes.get(record) === "found") this.requested(record);
  }

  /** With `vm`, it stays in that one from now on. */
  requested(record: DeviceRecord, vm?: string): void {
    if (vm !== undefined) this.context.grants.give(record, { source: "choice", lifetime: "plug", vm });
    this.notes.set(record, undefined);
  }
}
