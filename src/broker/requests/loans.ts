import { asFailure, Failure } from "../../common/failure.ts";
import { listNames } from "../../common/text.ts";
import type { Device } from "../../model/device.ts";
import { isHub } from "../../model/usb-classes.ts";
import { isAnswerable } from "../../model/verdict.ts";
import { type Answer, decisionOf, isAbout, loanTo, type Scope, subjectOf } from "../../policy/answers.ts";
import type { LoanOptions } from "../control.ts";
import { isReleased } from "../desired/goal.ts";
import type { Answers } from "../desired/grants/answers.ts";
import type { Prompts } from "../desired/grants/prompts.ts";
import { programUsing } from "../reconcile/host-programs.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";
import { addingSlots, moveTo } from "./attach.ts";
import { takeOut } from "./detach.ts";
import type { Mover } from "./mover.ts";
import { refusalToEnter } from "./refusals.ts";

function hasRule({ plan: { verdict } }: DeviceSnapshot): boolean {
  return verdict.to === "vm" && verdict.rule !== null;
}

/** The requests that decide about a device without a rule: a loan, a release and an answer. */
export class Loans {
  constructor(
    private readonly mover: Mover,
    private readonly answers: Answers,
    private readonly prompts: Pick<Prompts, "end">,
  ) {}

  /** Why the device can be lent to no VM, or null. */
  refusal(id: string, { scope = "device", isNamedExactly }: LoanOptions = {}): Failure | null {
    const { record, device } = this.mover.find(id);
    const refuse = (code: "protected" | "not_allowed", reason: string): Failure =>
      new Failure(code, `${device.label} cannot be lent, because ${reason}`);
    if (device.kind === "pci") return refuse("not_allowed", "a PCI device needs a rule");
    if (device.kind === "usb" && isHub(device)) return refuse("protected", "it is a hub, and hubs stay with the host");
    // Disks change their names between boots, so a slip must not give away one that the host relies on.
    const loose = scope !== "device" || (device.kind === "block" && !isNamedExactly);
    const verdict = this.mover.planner.verdictIf(record, { ...decisionOf(loanTo("any VM")), loose });
    if (verdict.to === "vm" && verdict.loan) return null;
    return refuse(verdict.to === "host" && verdict.cause === "protected" ? "protected" : "not_allowed", verdict.reason);
  }

  /** Throws what `lend` would before anything moves. */
  checkLoan(id: string, vmName: string, permanent: boolean, options: LoanOptions = {}): void {
    const { device } = this.mover.find(id);
    this.answers.requireTaker(this.mover.vmNamed(vmName).name, device);
    const refusal = this.refusal(id, options);
    if (refusal) throw refusal;
    if (permanent) this.requireRecognizable(device, options.scope ?? "device");
  }

  async lend(id: string, vmName: string, permanent: boolean, options: LoanOptions = {}): Promise<string[]> {
    this.checkLoan(id, vmName, permanent, options);
    const { mover, answers } = this;
    const { record, device } = mover.find(id);
    const vm = mover.vmNamed(vmName);
    const answer = loanTo(vm.name, permanent, options.scope);
    const loan = {
      decision: decisionOf(answer),
      mayWait: permanent,
      keep: () => answers.accept(record, device, answer),
    };
    const needsSlot = permanent && device.kind === "usb" && vm.hasSlots && vm.state === "down";
    const changes = needsSlot ? await vm.ensureSlots(this.othersWaitingFor(vm.name, id) + 1) : [];
    const warnings = await addingSlots(vm, () => moveTo(mover, [record], vm, loan), changes).catch((error) => {
      const { code, message } = asFailure(error);
      throw code === "vm_down" && !permanent
        ? new Failure(code, `${message}; only a permanent loan can wait for it`)
        : error;
    });
    if (answer.scope !== "device") {
      mover.context.enqueueAll();
      const others = this.othersLentWith(device, answer.scope, vm.name);
      if (others.length > 0) warnings.push(`the loan also covers ${listNames(others)}`);
    }
    if (vm.state === "down") warnings.push(`${vm.name} is not running, so ${device.label} will wait for it`);
    return warnings;
  }

  refusalToRelease(found: DeviceSnapshot): Failure | null {
    const { device, plan, isInVm } = found;
    const onHost = hasRule(found) ? plan.hostVerdict() : plan.verdict;
    if (onHost.to !== "blocked" || (isInVm && !hasRule(found))) return null;
    return new Failure("not_allowed", `${device.label} is kept from the host, because ${onHost.reason}`);
  }

  /** Gives the host no more than its own verdict. A loan ends even if that is to ask or to block. */
  async release(id: string): Promise<void> {
    const { mover, answers } = this;
    const { host, vms, table } = mover.context;
    const found = mover.find(id);
    const { record, device, isInVm } = found;
    const refusal = this.refusalToRelease(found);
    if (refusal) throw refusal;
    answers.endLoan(record);
    mover.endHolds([record]);
    table.setMayLackDrivers(record, true);
    if (hasRule(found)) await takeOut(mover, mover.find(id), "release", "host");
    else await mover.takeOut(record, [record], { name: "release" });

    const { handover, failedStep, plan: outcome } = mover.snapshot(record);
    if (record.gone || handover || failedStep) throw mover.whyNot(record);
    if (outcome.goal.place === "nowhere") {
      const until = outcome.goal.state === "asking" ? " until you allow it" : "";
      throw new Failure(
        "not_allowed",
        `${device.label} is in no VM, but stays blocked${until}, because ${outcome.goal.reason}`,
      );
    }
    // A VM that is not in the config may have it. A program that opens it once it has left a VM is the host's own.
    const inUse = isInVm ? null : programUsing(host.inspect(device), vms, { searchProc: true });
    if (inUse) throw new Failure("in_use", `${device.label} is released, but ${inUse.message}`);
  }

  async answer(id: string, given: Answer): Promise<void> {
    const { mover, answers, prompts } = this;
    const { config, enqueueAll } = mover.context;
    const found = mover.find(id);
    const { record, device } = found;
    const answer = { ...given, vm: given.verdict === "allow" ? given.vm : null };
    if (device.kind !== "usb" || !config().usbAuthorization.enable) {
      throw new Failure("unsupported", "answers are for USB devices, and need usbAuthorization.enable");
    }
    this.requireAnswerable(found, answer);
    const vm = answer.vm === null ? undefined : mover.vmNamed(answer.vm);
    answers.accept(record, device, answer);
    mover.endHolds([record]);
    prompts.end(record, "answered");

    await mover.pending.register([record], answer.vm).attempt({ name: "answer" }, async () => {
      if (answer.permanent) enqueueAll();
      await mover.refreshVms(record, vm);
      await mover.retry([record]);
      const outcome = mover.snapshot(record);
      const isForVm = vm && outcome.plan.verdict.to === "vm";
      if (!record.gone && (isForVm ? outcome.hasArrived : !outcome.mayBeInVm && !outcome.failedStep)) return;
      const { code, message } = (isForVm && refusalToEnter(outcome)) || mover.whyNot(record);
      throw new Failure(code, `the answer was accepted, but ${message}`);
    });
  }

  private othersLentWith(lent: Device, scope: Scope, vm: string): string[] {
    const { table, planOf } = this.mover.context;
    return table.all().flatMap((record) => {
      const { device } = record;
      if (device.id === lent.id || !isAbout(subjectOf(lent, scope), device)) return [];
      const { verdict } = planOf(record);
      return verdict.to === "vm" && verdict.loan && verdict.vms.includes(vm) ? device.label : [];
    });
  }

  private othersWaitingFor(vm: string, id: string): number {
    const { table, planOf } = this.mover.context;
    const others = table.all().filter(({ device }) => device.kind === "usb" && device.id !== id);
    return others.map(planOf).filter(({ goal }) => goal.place === "vm" && goal.vm === vm).length;
  }

  /** A device that has a rule gets a say about the host only once it has been released. */
  private requireAnswerable({ device, plan }: DeviceSnapshot, { vm }: Answer): void {
    if (isAnswerable(isReleased(plan) && vm === null ? plan.hostVerdict() : plan.verdict)) return;
    throw new Failure("not_allowed", `no answer applies to ${device.label}, because ${plan.verdict.reason}`);
  }

  /** Cheap adapters of one model often share a serial number, and a loan that is stored by it would take them all. */
  private requireRecognizable(device: Device, scope: Scope): void {
    const subject = subjectOf(device, scope);
    if (scope !== "device") {
      if (scope === "socket" ? subject.socket : (subject.productId ?? subject.model)) return;
      throw new Failure("not_allowed", `the ${scope} of ${device.label} is not known; use --scope device`);
    }
    const others = this.mover.context.table.withIdentity(device.identity).filter((one) => one.device.id !== device.id);
    const twin = others.find((one) => isAbout(subject, one.device));
    if (!twin) return;
    const same = `has the same ${subject.serial === null ? "name and socket" : "serial number"} as ${twin.device.label}`;
    throw new Failure(
      "not_allowed",
      `${device.label} ${same}, so a permanent loan would take both; use --scope socket`,
    );
  }
}
