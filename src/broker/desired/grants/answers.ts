import { isDeepStrictEqual } from "node:util";
import { Failure } from "../../../common/failure.ts";
import type { UsbDevice } from "../../../model/device.ts";
import type { UserDecision } from "../../../model/verdict.ts";
import { type Answer, decisionOf, findAnswer, loanTo, rememberedDecision } from "../../../policy/answers.ts";
import { canTake } from "../../../vmm/registry.ts";
import type { DeviceRecord } from "../device-table.ts";
import type { Context } from "../owner.ts";
import { allowedBecause, grantFor, grantsForAnswer } from "./grants.ts";
import type { Pause } from "./pause.ts";
import type { Replugs } from "./replugs.ts";

/** What the user says about USB devices that no rule covers: answers and loans, for one plug or for good. */
export class Answers {
  constructor(
    private readonly context: Pick<
      Context,
      "config" | "table" | "choices" | "savedAnswers" | "grants" | "emit" | "enqueueAll"
    >,
    private readonly pause: Pick<Pause, "decisionFor">,
    private readonly replugs: Pick<Replugs, "departed">,
  ) {}

  decisionFor(record: DeviceRecord): UserDecision | undefined {
    const { config, savedAnswers, grants } = this.context;
    if (record.device.kind !== "usb") return undefined;
    const saved = grants.find(record, "return") ? undefined : savedAnswers.find(record.device);
    const isUsable = (decision: UserDecision | undefined): boolean =>
      decision?.vm != null &&
      this.canTakeUsb(decision.vm) &&
      Boolean(config().usbAuthorization.enable || decision.loan);
    const toVms = [grants.find(record, "loan")?.decision, saved && rememberedDecision(saved)];
    return toVms.find(isUsable) ?? this.decisionForHost(record, record.device);
  }

  /** The same without whatever sends the device to a VM. */
  decisionForHost(record: DeviceRecord, device: UsbDevice): UserDecision | undefined {
    const { config, grants } = this.context;
    if (!config().usbAuthorization.enable) return grants.find(record, "return") && decisionOf(loanTo(null));
    return (
      grants.find(record, "answer")?.decision ??
      this.rememberedForHost(device) ??
      this.pause.decisionFor(device) ??
      grants.find(record, "timeout")?.decision
    );
  }

  rememberedForHost(device: UsbDevice): UserDecision | undefined {
    const forHost = this.context.savedAnswers.all().filter(({ vm }) => vm === null);
    const saved = findAnswer(forHost, device);
    return saved && rememberedDecision(saved);
  }

  /** Changes nothing if it throws, so that the prompt can be answered again. */
  accept(record: DeviceRecord, device: UsbDevice, answer: Answer): void {
    const { savedAnswers, choices, grants, emit } = this.context;
    const { verdict, permanent, loan, vm } = answer;
    if (vm !== null) this.requireUsb(vm);
    if (permanent) savedAnswers.remember(device, answer);
    if (permanent && verdict === "block") this.revokeApprovals(device);
    if (vm !== null) choices.attach([device], null);

    grants.revoke(record, "loan", "return", "timeout");
    // A loan says nothing about the host, so an earlier answer applies again after it.
    if (!loan) grants.revoke(record, "answer");
    if (permanent) emit({ type: "settings" });
    else for (const grant of grantsForAnswer(decisionOf(answer))) grants.give(record, grant);
  }

  endLoan(record: DeviceRecord): void {
    this.context.grants.revoke(record, "loan", "timeout");
    this.context.grants.give(record, { source: "return", lifetime: "sleep" });
  }

  /** Devices that the answer let in stay until they are unplugged, since one may be the keyboard in use. */
  forget(answerId: string): void {
    const { table, savedAnswers, grants, emit, enqueueAll } = this.context;
    const answer = savedAnswers.all().find(({ id }) => id === answerId);
    if (!answer) throw new Failure("not_found", `there is no remembered answer with the id ${answerId}`);
    const covered = table.all().filter((one) => isDeepStrictEqual(this.decisionFor(one), rememberedDecision(answer)));
    savedAnswers.forget(answerId);
    const decision = answer.loan
      ? decisionOf({ ...answer, permanent: false })
      : { ...allowedBecause("it was allowed by an answer that has since been deleted"), vm: answer.vm };
    if (answer.verdict === "allow") for (const record of covered) grants.give(record, grantFor(decision));
    enqueueAll();
    emit({ type: "settings" });
  }

  requireUsb(vm: string): void {
    if (!this.canTakeUsb(vm)) throw new Failure("unsupported", `${vm} cannot take USB devices`);
  }

  /** A permanent block also ends the one-off approvals of the other devices that it covers. */
  private revokeApprovals(blocked: UsbDevice): void {
    const { table, savedAnswers, grants } = this.context;
    const block = savedAnswers.find(blocked);
    for (const record of [...table.all(), ...this.replugs.departed()]) {
      const isCovered = record.device.kind === "usb" && savedAnswers.find(record.device) === block;
      if (isCovered) grants.revoke(record, "loan", "answer");
    }
  }

  private canTakeUsb(name: string): boolean {
    return this.context.config().vms.some((vm) => vm.name === name && canTake(vm, "usb"));
  }
}
