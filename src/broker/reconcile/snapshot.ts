import type { HandoverName } from "../../devices/host.ts";
import type { Lease, Purpose } from "../actual/handovers.ts";
import type { Vm } from "../actual/vm.ts";
import { addressOf } from "../actual/vms.ts";
import type { Entry } from "../desired/device-table.ts";
import { allowedVms, isIsolated } from "../desired/goal.ts";
import type { Parts } from "../parts.ts";
import { isHeldUp } from "./retries.ts";

export function isLeasedTo(lease: Lease | undefined, vm: Vm): boolean {
  return lease?.debts.vm != null && addressOf(lease.debts.vm) === addressOf(vm.config);
}

/** Answers "where is this?" for one device at one moment. */
export class Situation {
  readonly holders: Vm[];
  /** A VM that may have it, and has yet to say. */
  readonly doubter: Vm | undefined;
  /** The VM that it should be in now. */
  readonly target: Vm | undefined;
  readonly lease: Lease | undefined;

  constructor(
    readonly entry: Entry,
    private readonly parts: Pick<Parts, "config" | "host" | "fleet" | "leases">,
  ) {
    const { device, goal } = entry;
    this.holders = parts.fleet.holders(device.id);
    this.doubter = parts.fleet.doubter(device.id);
    this.target = goal.place === "vm" ? parts.fleet.named(goal.vm) : undefined;
    this.lease = parts.leases.of(device.id);
  }

  get isHeld(): boolean {
    return this.holders.length > 0;
  }

  get hasArrived(): boolean {
    return this.target !== undefined && this.holders.includes(this.target);
  }

  /** Its VM runs and lacks it. */
  get isAwaited(): boolean {
    return this.target?.state === "running" && !this.isHeld;
  }

  /** A failure has called off its way in for now. A guest that is still booting is only a delay. */
  get isCalledOff(): boolean {
    return isHeldUp(this.entry, "enter") && this.entry.setback?.failure.code !== "vm_not_ready";
  }

  /** It must be off the host although no running VM awaits it. */
  get isSetApart(): boolean {
    const { launching, verdict, device, goal, detached, intent } = this.entry;
    if (launching || isIsolated(verdict)) return true;
    // After a boot, a card that the user switched off must not stay live on the host in its VM's stead.
    const isSwitchedOff = device.kind === "pci" && detached && goal.place === "aside" && intent.managed;
    return isSwitchedOff && this.candidates.some((vm) => vm.state === "running");
  }

  /** Whether the kernel lets host drivers at it, or null where that is not the daemon's business. */
  get isAuthorized(): boolean | null {
    const { device } = this.entry;
    const isGuarded = device.kind === "usb" && this.parts.config().usbAuthorization.enable;
    return isGuarded ? this.parts.host.usbGuard.isAuthorized(device) : null;
  }

  /** The VMs that its rule allows. */
  get candidates(): Vm[] {
    return allowedVms(this.entry.verdict).flatMap((name) => this.parts.fleet.named(name) ?? []);
  }

  /** A VM that it belongs in, or may have been in since before the daemon started, has not answered yet. */
  get unheardFrom(): Vm | undefined {
    const relevant = this.target && this.entry.intent.vm === this.target.name ? [this.target] : this.candidates;
    return relevant.find((vm) => vm.state === "unknown");
  }

  /** Somebody else's entry is left alone, unless a rule puts the device in that VM anyway. */
  isOursIn(vm: Vm): boolean {
    return vm.attachmentOf(this.entry.device.id)?.ours || isLeasedTo(this.lease, vm) || this.candidates.includes(vm);
  }

  /** What it would be made ready for. `leader` is the one that it comes along with, if it has no VM of its own. */
  purpose(leader: Situation = this): Purpose {
    const { verdict, goal } = this.entry;
    const program = verdict.to === "vm" && !verdict.iommuMember ? verdict.rule?.hook : undefined;
    return {
      handover: this.wantedHandover ?? leader.wantedHandover ?? this.lease?.debts.handover ?? "vfio",
      vm: this.isAwaited && this.target ? this.target.config : null,
      hook: program !== undefined && goal.vm !== undefined ? { program, vm: goal.vm } : null,
    };
  }

  private get wantedHandover(): HandoverName | undefined {
    const { goal, device } = this.entry;
    return (goal.vm !== undefined && this.parts.fleet.named(goal.vm)?.handover(device.kind)) || undefined;
  }
}
