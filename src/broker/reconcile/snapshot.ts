import { noSuchVm } from "../../config/suggest.ts";
import type { HandoverName } from "../../devices/host.ts";
import type { Device } from "../../model/device.ts";
import type { HandoverState, Purpose } from "../actual/handovers.ts";
import type { Vm } from "../actual/vm.ts";
import { isHandedTo } from "../actual/vms.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { allowedVms, hookOf, isHeldBy, isIsolated, type Plan, returnsToHost } from "../desired/goal.ts";
import type { Hold } from "../desired/holds/hold.ts";
import type { Newcomers } from "../desired/holds/newcomers.ts";
import { isForeign } from "../desired/holds/stays.ts";
import type { Context } from "../desired/owner.ts";
import type { FailedStep, Phase, Retries } from "./retries.ts";

/** Takes snapshots, which are how the other classes read desired and actual state together. */
export class Snapshots {
  constructor(
    readonly context: Pick<Context, "config" | "host" | "table" | "vms" | "handovers" | "planOf">,
    readonly retries: Pick<Retries, "current">,
    readonly newcomers: Pick<Newcomers, "isJustPlugged">,
  ) {}

  of(record: DeviceRecord): DeviceSnapshot {
    return new DeviceSnapshot(record, this);
  }

  groupOf(record: DeviceRecord): DeviceSnapshot[] {
    return this.context.table.groupOf(record).map((member) => this.of(member));
  }
}

/** Where one device should be and where it is, at one moment. */
export class DeviceSnapshot {
  readonly device: Device;
  readonly plan: Plan;
  readonly holders: readonly Vm[];
  /** A VM that may have it, and whose hypervisor has yet to confirm or deny that. */
  readonly possibleHolder: Vm | undefined;
  /** The VM that it should be in now. */
  readonly target: Vm | undefined;
  readonly handover: HandoverState | undefined;
  readonly failedStep: FailedStep | undefined;

  constructor(
    readonly record: DeviceRecord,
    private readonly sources: Snapshots,
  ) {
    const { planOf, vms, handovers } = sources.context;
    this.device = record.device;
    this.plan = planOf(record);
    const { goal } = this.plan;
    this.holders = vms.holders(this.device.id);
    this.target = goal.place === "vm" ? vms.named(goal.vm) : undefined;
    this.handover = handovers.of(this.device.id);
    this.possibleHolder = vms.possibleHolder(this.device.id) ?? this.unresponsiveCandidate();
    this.failedStep = sources.retries.current(record, goal, this);
  }

  get isInVm(): boolean {
    return this.holders.length > 0;
  }

  get mayBeInVm(): boolean {
    return this.isInVm || this.possibleHolder !== undefined;
  }

  /** The user detached it, or another member of its IOMMU group. */
  get isDetached(): boolean {
    return isHeldBy(this.plan, "detach");
  }

  get isJustPlugged(): boolean {
    return this.sources.newcomers.isJustPlugged(this.record);
  }

  /** It is in its VM, with the options that its rule asks for. */
  get hasArrived(): boolean {
    const { target, plan, handover } = this;
    if (!target || plan.goal.place !== "vm" || !this.holders.includes(target)) return false;
    if (!this.wasPutIn(target)) return true;
    // A restored VM has its disk as it was when the VM was saved, which no journal records.
    if (plan.goal.options.readOnly && target.attachmentOf(this.device.id)?.writable) return false;
    const used = handover?.undo.options;
    return !used || JSON.stringify(used) === JSON.stringify(plan.goal.options);
  }

  /** It was found in its VM, and keeping it from the host has failed. */
  get isOpenToHost(): boolean {
    return this.handover?.inUse === true && !this.handover.done.has("take") && this.hasArrived;
  }

  /** Why its guest cannot use it, although its VM holds it. */
  get fault(): string | undefined {
    return this.hasArrived ? this.target?.attachmentOf(this.device.id)?.fault : undefined;
  }

  /** Storage that must stay in its VM, and is connected through this USB device or controller. */
  get storageBehind(): Device | undefined {
    const { table, planOf } = this.sources.context;
    const behind = this.device.kind === "block" ? [] : table.overlapping(this.device);
    return behind.find((record) => isHeldBy(planOf(record), "storage"))?.device;
  }

  /** Why it has no `target`, although it should be in a VM. */
  get whyNoTarget(): string {
    return noSuchVm(this.plan.goal.vm ?? "", this.sources.context.config().vms);
  }

  /** Its VM is running and does not have it. */
  get canAttach(): boolean {
    return this.target?.state === "running" && !this.isInVm;
  }

  /** A failure has stopped its way into a VM for now. A guest that is still booting is only a delay. */
  get hasFailedToEnter(): boolean {
    return this.isBackingOff("enter") && this.failedStep?.failure.code !== "vm_not_ready";
  }

  /** It must leave the host although no running VM is waiting for it. */
  get mustBeOffHost(): boolean {
    const { verdict, goal, holds } = this.plan;
    if (isIsolated(verdict) || (goal.place !== "host" && holds.some(({ effect }) => effect === "off-host")))
      return true;
    // After a boot, a card that the user switched off must not be live on the host instead.
    const isSwitchedOff = this.device.kind === "pci" && this.isDetached && goal.place === "nowhere";
    return isSwitchedOff && !isHeldBy(this.plan, "start") && this.candidates.some((vm) => vm.state === "running");
  }

  /** It stays off the host when it leaves a VM, as cards do. */
  get isSticky(): boolean {
    return this.handover !== undefined && this.sources.context.handovers.isSticky(this.handover);
  }

  /** Whether the kernel lets host drivers bind to it. Null if it is not a USB device, or authorization is off. */
  get isAuthorized(): boolean | null {
    const { device } = this;
    const isGuarded = device.kind === "usb" && this.sources.context.config().usbAuthorization.enable;
    return isGuarded ? this.sources.context.host.usbGuard.isAuthorized(device) : null;
  }

  /** The VMs that its rule allows. */
  get candidates(): Vm[] {
    return allowedVms(this.plan.verdict).flatMap((name) => this.sources.context.vms.named(name) ?? []);
  }

  /** A VM that it belongs in, or may have been in since before the daemon started, and that has not answered yet. */
  get unqueriedVm(): Vm | undefined {
    const relevant = this.target && this.plan.chosenVm === this.target.name ? [this.target] : this.candidates;
    return relevant.find((vm) => vm.state === "unknown");
  }

  isBackingOff(phase: Phase): boolean {
    return this.failedStep?.phase === phase && !this.failedStep.due;
  }

  /** vhotplug put it in this VM, by an attach or through `vmm args`. */
  wasPutIn(vm: Vm): boolean {
    return !isForeign(this.device, vm, this.sources.context.handovers);
  }

  /** The daemon looks after it in this VM, because it put it there or because a rule would have. */
  isManagedIn(vm: Vm): boolean {
    return this.wasPutIn(vm) || isHandedTo(this.handover, vm) || this.candidates.includes(vm);
  }

  /** The hold that keeps it in this VM, wherever else it should be. */
  stayIn(vm: Vm): Hold | undefined {
    return this.plan.holds.find((hold) => hold.effect === "stays" && hold.vm === vm);
  }

  /** What it would be prepared for. `leader` is the group member that it comes along with, if it has no VM itself. */
  purpose(leader: DeviceSnapshot = this): Purpose {
    const { verdict, goal } = this.plan;
    const program = hookOf(verdict);
    const { rules } = leader.plan;
    return {
      handover: this.wantedHandover ?? leader.wantedHandover ?? this.handover?.undo.handover ?? "vfio",
      vm: this.canAttach && this.target ? this.target.config : null,
      hook: program !== undefined && goal.vm !== undefined ? { program, vm: goal.vm } : null,
      ...(returnsToHost(leader.plan) && {
        returnsToHost: true,
        stopsDesktop: rules.some((rule) => rule.stopDesktop),
        hasHook: rules.some((rule) => rule.hook),
      }),
    };
  }

  /** A VM that has never answered may have had it since before the daemon started. */
  private unresponsiveCandidate(): Vm | undefined {
    return this.isInVm || this.handover ? undefined : this.candidates.find((vm) => vm.mayHoldUnasked(this.device));
  }

  private get wantedHandover(): HandoverName | undefined {
    const { vm } = this.plan.goal;
    return (vm !== undefined && this.sources.context.vms.named(vm)?.handover(this.device.kind)) || undefined;
  }
}
