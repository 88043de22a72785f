import type { Vm } from "../actual/vm.ts";
import type { DeviceView, VmView } from "../control.ts";
import type { Entry } from "../desired/device-table.ts";
import { allowedVms } from "../desired/goal.ts";
import type { Approvals } from "../desired/prompts.ts";
import type { Parts } from "../parts.ts";
import { Situation } from "../reconcile/snapshot.ts";
import { standingOf } from "./status.ts";

const PREDICATES: Record<DeviceView["state"], string> = {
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

export function viewOfVm({ name, config, state, reason }: Vm): VmView {
  return { name, type: config.type, state, reason };
}

/** Turns changes into events and log lines. */
export class Announcer {
  /** Retries pass through the same states again and again, which the log is spared. */
  private readonly lastLines = new WeakMap<Entry, string>();

  constructor(
    private readonly parts: Omit<Parts, "choices" | "answers" | "wake">,
    private readonly approvals: Approvals,
  ) {}

  viewOf(entry: Entry): DeviceView {
    const { roster } = this.parts;
    const { device, verdict, goal } = entry;
    const member = new Situation(entry, this.parts);
    const others = roster.groupOf(entry).flatMap((other) => (other === entry ? [] : new Situation(other, this.parts)));
    const holder = member.hasArrived ? member.target : member.holders[0];
    return {
      device,
      ...standingOf(member, others),
      verdict,
      vm: holder?.name ?? null,
      target: goal.place !== "vm" && goal.state === "choosing" ? null : (goal.vm ?? null),
      defaultVm: goal.vm ?? null,
      detached: entry.detached,
    };
  }

  publish(entry: Entry): void {
    if (entry.gone) return;
    const { emit } = this.parts;
    const before = entry.view;
    const view = this.viewOf(entry);
    const { device, vm, state } = view;
    entry.view = view;
    if (before?.vm !== vm && before?.vm) {
      this.lastLines.delete(entry);
      emit({ type: "detached", device, vm: before.vm });
    }
    if (before?.vm !== vm && vm) emit({ type: "attached", device, vm });
    if (!before || fingerprint(before) !== fingerprint(view)) {
      this.logState(entry, view);
      emit({ type: "device_state", view });
    }
    if (state === "choosing" && before?.state !== state) {
      emit({ type: "select_vm", device, vms: [...allowedVms(view.verdict)] });
    }
    this.approvals.follow(entry);
  }

  announceConnected({ device }: Entry): void {
    this.parts.log.info(`Connected: ${device.label}`);
    this.parts.emit({ type: "connected", device });
  }

  announceDisconnected(entry: Entry): void {
    const { device, view } = entry;
    this.approvals.follow(entry);
    this.parts.log.info(`Disconnected: ${device.label}${view?.vm ? `, which was in ${view.vm}` : ""}`);
    if (view?.vm) this.parts.emit({ type: "detached", device, vm: view.vm });
    this.parts.emit({ type: "disconnected", device });
  }

  announceVm(vm: Vm): void {
    this.parts.log[vm.state === "unresponsive" && !vm.isStarting ? "warn" : "info"](`VM ${vm.reason}`);
    if (!vm.retired) this.parts.emit({ type: "vm_state", view: viewOfVm(vm) });
  }

  logAttached(entry: Entry, vm: Vm): void {
    const view = this.viewOf(entry);
    this.lastLines.set(entry, lineFor(view));
    this.parts.log.info(`Attached ${entry.device.label} to ${vm.name}: ${view.reason}`);
  }

  logDetached({ device }: Entry, vm: Vm): void {
    this.parts.log.info(`Detached ${device.label} from ${vm.name}`);
  }

  private logState(entry: Entry, view: DeviceView): void {
    const { log } = this.parts;
    const { state, verdict } = view;
    const line = lineFor(view);
    const isPassing = state === "attaching" || state === "detaching" || entry.setback?.failure.code === "device_gone";
    const isUnremarkable =
      state === "host" && (verdict.to === "reserved" || (verdict.to === "host" && verdict.cause === "unmatched"));
    if (isPassing || isUnremarkable) {
      log.debug(line);
    } else if (this.lastLines.get(entry) !== line) {
      this.lastLines.set(entry, line);
      log[state === "failed" ? "error" : state === "attached" && entry.setback ? "warn" : "info"](line);
    }
  }
}

function lineFor({ device, state, vm, reason }: DeviceView): string {
  return `${device.label} ${PREDICATES[state]}${state === "attached" ? ` to ${vm}` : ""}: ${reason}`;
}

function fingerprint({ state, reason, vm, target, detached, verdict }: DeviceView): string {
  return [state, reason, vm, target, detached, ...allowedVms(verdict)].join("\n");
}
