import type { Device } from "../../model/device.ts";
import type { Vm } from "../actual/vm.ts";
import type { DeviceView, VmView } from "../control.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { allowedVms } from "../desired/goal.ts";
import type { Prompts } from "../desired/grants/prompts.ts";
import { isUnreserved, type Reservations } from "../desired/holds/reservations.ts";
import type { Suspensions } from "../desired/holds/suspensions.ts";
import type { Context } from "../desired/owner.ts";
import type { Executor } from "../reconcile/executor.ts";
import type { ReconcileListener } from "../reconcile/reconciler.ts";
import type { Snapshots } from "../reconcile/snapshot.ts";
import { holderOf, statusOf } from "./device-state.ts";

const LOG_PHRASES: Record<DeviceView["state"], string> = {
  host: "stays with the host",
  blocked: "is blocked",
  asking: "is blocked until the user answers",
  choosing: "has no VM yet",
  waiting: "is waiting for its VM",
  attaching: "is being attached",
  attached: "is attached",
  detaching: "is being detached",
  detached: "stays detached",
  suspended: "stays detached",
  isolated: "is kept off the host",
  failed: "cannot be moved",
};

export function viewOfVm({ name, config, state, reason, warnings }: Vm): VmView {
  return { name, type: config.type, state, reason, warnings };
}

/** Describes devices for clients, and turns changes into events and log lines. */
export class StatusPublisher implements ReconcileListener {
  private readonly published = new WeakMap<DeviceRecord, DeviceView>();
  /** Retries pass through the same states again and again, which are logged only once. */
  private readonly lastLines = new WeakMap<DeviceRecord, string>();

  constructor(
    private readonly context: Pick<Context, "log" | "emit" | "planOf">,
    private readonly snapshots: Snapshots,
    private readonly executor: Pick<Executor, "activityOf">,
    private readonly prompts: Pick<Prompts, "update" | "end">,
    private readonly suspensions: Pick<Suspensions, "awaitsResume">,
    private readonly reservations: Pick<Reservations, "viewOf">,
  ) {}

  viewOf(record: DeviceRecord): DeviceView {
    const { snapshots, executor } = this;
    const member = snapshots.of(record);
    const others = record.device.kind === "pci" ? snapshots.groupOf(record).filter((one) => one.record !== record) : [];
    const { verdict, goal } = member.plan;
    return {
      device: record.device,
      ...statusOf(member, others, executor.activityOf(record)),
      verdict,
      vm: holderOf(member)?.name ?? null,
      target: goal.place !== "vm" && goal.state === "choosing" ? null : (goal.vm ?? null),
      defaultVm: goal.vm ?? null,
      detached: member.isDetached,
      awaitsResume: this.suspensions.awaitsResume(record),
      reservation: this.reservations.viewOf(record),
    };
  }

  /** The VM that clients were last told has the device. */
  publishedVmOf(record: DeviceRecord): string | null {
    return this.published.get(record)?.vm ?? null;
  }

  publish(record: DeviceRecord): void {
    if (record.gone) return;
    const { emit, planOf } = this.context;
    const before = this.published.get(record);
    const view = this.viewOf(record);
    const { device, vm, state } = view;
    this.published.set(record, view);
    if (before?.vm !== vm && before?.vm) {
      this.lastLines.delete(record);
      emit({ type: "detached", device, vm: before.vm });
    }
    if (before?.vm !== vm && vm) emit({ type: "attached", device, vm });
    if (!before || fingerprint(before) !== fingerprint(view)) {
      this.logState(record, view);
      emit({ type: "device_state", view });
    }
    if (state === "choosing" && before?.state !== state && !isUnreserved(planOf(record))) {
      emit({ type: "select_vm", device, vms: [...allowedVms(view.verdict)] });
    }
    this.prompts.update(record, planOf(record));
  }

  connected({ device }: DeviceRecord): void {
    this.context.log.info(`Connected: ${device.label}`);
    this.context.emit({ type: "connected", device });
  }

  /** `device` is the one that left, if the record has passed to its successor. */
  disconnected(record: DeviceRecord, device: Device = record.device): void {
    const { log, emit } = this.context;
    const vm = this.publishedVmOf(record);
    this.published.delete(record);
    this.prompts.end(record, "unplugged");
    log.info(`Disconnected: ${device.label}${vm ? `, which was in ${vm}` : ""}`);
    if (vm) emit({ type: "detached", device, vm });
    emit({ type: "disconnected", device });
  }

  vmChanged(vm: Vm, previous: Vm["state"]): void {
    // A hypervisor may list hundreds of VMs that are off.
    const level = previous === "unknown" && vm.state === "down" && vm.config.identity ? "debug" : "info";
    this.context.log[vm.state === "unresponsive" && !vm.isStarting ? "warn" : level](`VM ${vm.reason}`);
    if (!vm.removedFromConfig) this.context.emit({ type: "vm_state", view: viewOfVm(vm) });
  }

  attached(record: DeviceRecord, vm: Vm): void {
    const view = this.viewOf(record);
    this.lastLines.set(record, lineFor(view));
    this.context.log.info(`Attached ${record.device.label} to ${vm.name}: ${view.reason}`);
  }

  private logState(record: DeviceRecord, view: DeviceView): void {
    const { log } = this.context;
    const { state, verdict } = view;
    const { failedStep, plan, target } = this.snapshots.of(record);
    const line = lineFor(view);
    const isTransient = state === "attaching" || state === "detaching" || failedStep?.failure.code === "device_gone";
    const isUnmatched =
      state === "host" && (verdict.to === "companion" || (verdict.to === "host" && verdict.cause === "unmatched"));
    // A loan goes on to add a slot, and a request that fails logs that itself.
    const lacksSlot = plan.tentative && target?.hasSlots && failedStep?.failure.code === "no_free_port";
    if (isTransient || isUnmatched || lacksSlot) {
      log.debug(line);
    } else if (this.lastLines.get(record) !== line) {
      this.lastLines.set(record, line);
      log[state === "failed" ? "error" : state === "attached" && failedStep ? "warn" : "info"](line);
    }
  }
}

function lineFor({ device, state, vm, reason }: DeviceView): string {
  return `${device.label} ${LOG_PHRASES[state]}${state === "attached" ? ` to ${vm}` : ""}: ${reason}`;
}

function fingerprint({ state, reason, vm, target, detached, verdict, reservation }: DeviceView): string {
  return [state, reason, vm, target, detached, reservation?.holder, ...allowedVms(verdict)].join("\n");
}
