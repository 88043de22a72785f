import { isDeepStrictEqual } from "node:util";
import { Failure } from "../../../common/failure.ts";
import type { Device, UsbDevice } from "../../../model/device.ts";
import { KINDS } from "../../../model/kinds.ts";
import type { UserDecision } from "../../../model/verdict.ts";
import {
  type Answer,
  awaitsVm,
  decisionOf,
  findAnswer,
  isAbout,
  loanTo,
  rememberedDecision,
  type Scope,
  vmOf,
} from "../../../policy/answers.ts";
import { writeOrWarn } from "../../../state/journal.ts";
import { canTake } from "../../../vmm/registry.ts";
import type { DeviceRecord } from "../device-table.ts";
import type { Context, Owner } from "../owner.ts";
import { allowedBecause, grantFor, grantsForAnswer } from "./grants.ts";
import type { Pause } from "./pause.ts";
import type { Replugs } from "./replugs.ts";

/** What the user says about devices that no rule covers: answers and loans, for one plug or for good. */
export class Answers implements Owner {
  constructor(
    private readonly context: Pick<
      Context,
      "config" | "table" | "choices" | "savedAnswers" | "grants" | "log" | "emit" | "enqueueAll"
    >,
    private readonly pause: Pick<Pause, "decisionFor">,
    private readonly replugs: Pick<Replugs, "departed">,
  ) {}

  decisionFor(record: DeviceRecord): UserDecision | undefined {
    const { device } = record;
    for (const decision of this.decisionsForVms(record)) {
      const vm = vmOf(decision, this.context.config());
      if (!vm || !canTake(vm, device.kind)) continue;
      const reason = decision.reason.replace(` to ${decision.vm} `, () => ` to ${vm.name} `);
      return { ...decision, vm: vm.name, reason };
    }
    return device.kind === "usb" ? this.decisionForHost(record, device) : undefined;
  }

  /** For a device that nothing covers: why not, if the user may think that an answer of theirs does. */
  remarkOn(record: DeviceRecord): string | undefined {
    const { config, savedAnswers } = this.context;
    const { device } = record;
    const orphan = this.decisionsForVms(record).find((decision) => !vmOf(decision, config()));
    if (orphan)
      return `${orphan.reason}, but that VM ${awaitsVm(orphan, config()) ? "has not been listed yet" : "is gone"}`;
    const elsewhere = savedAnswers.all().find((answer) => {
      const isInForce = answer.verdict === "allow" && (answer.loan || config().usbAuthorization.enable);
      const isForOtherPort = answer.scope === "device" && answer.socket !== null && answer.socket !== device.socket;
      return isInForce && isForOtherPort && isAbout({ ...answer, socket: device.socket }, device);
    });
    if (!elsewhere) return undefined;
    const cause = `it has no serial number, so answer ${elsewhere.id} holds only in the port ${elsewhere.socket}`;
    return `${cause}; --scope model covers every port`;
  }

  /** Stores what each answer's VM is called now, and its identity if that was not known before. */
  configured(): void {
    const { config, savedAnswers, log } = this.context;
    writeOrWarn(log, () =>
      savedAnswers.update((answer) => {
        const vm = vmOf(answer, config());
        return vm?.identity ? { ...answer, vm: vm.name, vmIdentity: vm.identity } : answer;
      }),
    );
  }

  /** A device may be unplugged before the next start. */
  close(): void {
    const { table, savedAnswers, log } = this.context;
    const devices = table.all().map(({ device }) => device);
    writeOrWarn(log, () => savedAnswers.markSeen(devices, { loansOnly: true }));
  }

  /** The same without whatever sends the device to a VM. */
  decisionForHost(record: DeviceRecord, device: UsbDevice): UserDecision | undefined {
    const { config, grants } = this.context;
    if (!config().usbAuthorization.enable) {
      return grants.find(record, "return") && !grants.find(record, "answer") ? decisionOf(loanTo(null)) : undefined;
    }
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
  accept(record: DeviceRecord, device: Device, given: Answer<Scope>): void {
    const { config, savedAnswers, choices, grants, emit } = this.context;
    const { verdict, permanent, loan, vm } = given;
    if (vm !== null) this.requireTaker(vm, device);
    const answer = { ...given, vmIdentity: vmOf(given, config())?.identity };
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
    const { vm, vmIdentity } = answer;
    savedAnswers.forget(answerId);
    const decision = answer.loan
      ? decisionOf({ ...answer, permanent: false })
      : { ...allowedBecause("it was allowed by an answer that has since been deleted"), vm, vmIdentity };
    if (answer.verdict === "allow") for (const record of covered) grants.give(record, grantFor(decision));
    enqueueAll();
    emit({ type: "settings" });
  }

  requireTaker(name: string, { kind }: Device): void {
    if (this.context.config().vms.some((vm) => vm.name === name && canTake(vm, kind))) return;
    const fix = kind === "usb" ? "; give its entry in vms usbip: true" : "";
    throw new Failure("unsupported", `${name} cannot take ${KINDS[kind].plural}${fix}`);
  }

  /** A permanent block also ends the one-off approvals of the other devices that it covers. */
  private revokeApprovals(blocked: Device): void {
    const { table, savedAnswers, grants } = this.context;
    const block = savedAnswers.find(blocked);
    for (const record of [...table.all(), ...this.replugs.departed()]) {
      const isCovered = record.device.kind === "usb" && savedAnswers.find(record.device) === block;
      if (isCovered) grants.revoke(record, "loan", "answer");
    }
  }

  /** The one for this plug comes first. */
  private decisionsForVms(record: DeviceRecord): UserDecision[] {
    const { config, savedAnswers, grants } = this.context;
    const saved = grants.find(record, "return") ? undefined : savedAnswers.find(record.device);
    return [grants.find(record, "loan")?.decision, saved && rememberedDecision(saved)].flatMap((decision) =>
      decision?.vm != null && (decision.loan || config().usbAuthorization.enable) ? decision : [],
    );
  }
}
