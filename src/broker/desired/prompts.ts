import { Failure } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import type { Settings } from "../../model/config.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { UserDecision, Verdict } from "../../model/verdict.ts";
import { type Answer, decisionOf, rememberedDecision } from "../../policy/answers.ts";
import { assessRisk } from "../../policy/risk.ts";
import type { Choices } from "../../state/choices.ts";
import type { SavedAnswers } from "../../state/saved-answers.ts";
import { canTake } from "../../vmm/registry.ts";
import type { BrokerEvent, Prompt } from "../control.ts";
import type { DeviceRecord, DeviceTable } from "./device-table.ts";
import { NOT_SUSPENDED } from "./intent.ts";
import type { ReplugTracker } from "./replug-tracker.ts";

type Outcome = Extract<BrokerEvent, { type: "prompt_closed" }>["outcome"];

const allowed = (reason: string): UserDecision => ({ verdict: "allow", vm: null, reason });

export interface PromptsOptions {
  config(): Settings;
  table: DeviceTable;
  choices: Choices;
  answers: SavedAnswers;
  replugs: Pick<ReplugTracker, "forgetApprovals">;
  log: Log;
  emit(event: BrokerEvent): void;
  enqueue(record: DeviceRecord): void;
}

/** What the user says about USB devices that no rule covers: prompts, their answers, loans, and the pause. */
export class Prompts {
  private pauseEnd: number | null = null;
  private pauseTimer: NodeJS.Timeout | undefined;
  private readonly open = new Map<DeviceRecord, { prompt: Prompt; timer: NodeJS.Timeout }>();

  constructor(private readonly options: PromptsOptions) {}

  get pausedUntil(): number | null {
    return this.pauseEnd;
  }

  decisionFor({ device, intent }: DeviceRecord): UserDecision | undefined {
    if (device.kind !== "usb") return undefined;
    const { enable } = this.options.config().usbAuthorization;
    const answered = [intent.ruling, this.savedDecision(device)].find(
      (decision) => decision && (enable || decision.loan) && (decision.vm === null || this.canTakeUsb(decision.vm)),
    );
    if (answered || !enable) return answered;
    if (intent.allowedAtStart) return allowed("it was already in use when USB protection was turned on");
    return intent.unanswered ? { verdict: "block", vm: null, reason: "nobody answered its prompt" } : undefined;
  }

  /** For a device that is about to get a prompt. True when it needs none. */
  admitIfPaused(record: DeviceRecord): boolean {
    // Timers stand still while the host sleeps, so the clock is checked too.
    if (this.pauseEnd !== null && Date.now() >= this.pauseEnd) this.pause(0);
    if (this.pauseEnd === null) return false;
    this.options.table.setIntent(record, { ruling: allowed("it was plugged in while protection was paused") });
    return true;
  }

  /** Opens or closes the device's prompt, as its verdict requires. */
  update(record: DeviceRecord, verdict: Verdict): void {
    const { device } = record;
    if (verdict.to !== "ask") this.closePrompt(record, "withdrawn");
    else if (device.kind === "usb" && !this.open.has(record)) this.openPrompt(record, device);
  }

  unplugged(record: DeviceRecord): void {
    this.closePrompt(record, "unplugged");
  }

  all(): Prompt[] {
    return [...this.open.values()].map(({ prompt }) => prompt);
  }

  askedWith(nonce: string): DeviceRecord {
    for (const [record, { prompt }] of this.open) if (prompt.nonce === nonce) return record;
    throw new Failure(
      "not_found",
      "no prompt has this nonce: it was answered, it timed out, or its device was unplugged",
    );
  }

  /** Changes nothing if it throws, so that the prompt can be answered again. */
  answer(record: DeviceRecord, device: UsbDevice, answer: Answer): void {
    const { config, table, answers, choices, emit } = this.options;
    const { verdict, permanent } = answer;
    const vm = verdict === "allow" ? answer.vm : null;
    if (vm !== null) {
      if (!config().vms.some(({ name }) => name === vm)) throw new Failure("unknown_vm", `there is no VM named ${vm}`);
      this.requireUsb(vm);
    }
    if (permanent) answers.remember(device, { ...answer, vm });
    if (permanent && verdict === "block") this.revokeApprovals(device);
    if (vm !== null) choices.attach([device], null);

    table.setIntent(record, {
      ruling: permanent ? undefined : decisionOf({ ...answer, vm }),
      unanswered: false,
      managed: true,
      allowedAtStart: false,
      ...NOT_SUSPENDED,
    });
    this.closePrompt(record, "answered");
    if (permanent) emit({ type: "settings" });
  }

  /** Devices that the answer let in stay until they are unplugged, since one may be the keyboard in use. */
  forget(answerId: string): void {
    const { table, answers, emit } = this.options;
    const answer = answers.all().find(({ id }) => id === answerId);
    if (!answer) throw new Failure("not_found", `there is no remembered answer with the id ${answerId}`);
    const covered = table
      .all()
      .filter(({ device, intent }) => device.kind === "usb" && !intent.ruling && answers.find(device) === answer);
    answers.forget(answerId);
    if (answer.verdict === "allow") {
      const ruling = answer.loan
        ? decisionOf({ ...answer, permanent: false })
        : { ...allowed("it was allowed by an answer that has since been deleted"), vm: answer.vm };
      for (const record of covered) table.setIntent(record, { ruling });
    }
    emit({ type: "settings" });
  }

  requireUsb(vm: string): void {
    if (!this.canTakeUsb(vm)) throw new Failure("unsupported", `${vm} cannot take USB devices`);
  }

  pause(seconds: number): void {
    const { log, emit, enqueue } = this.options;
    clearTimeout(this.pauseTimer);
    if (seconds > 0) {
      this.pauseEnd = Date.now() + seconds * 1000;
      this.pauseTimer = setTimeout(() => this.pause(0), seconds * 1000);
      log.warn(`Protection is paused for ${seconds} s: USB devices that no rule covers are let in`);
      for (const record of this.open.keys()) enqueue(record);
    } else if (this.pauseEnd !== null) {
      this.pauseEnd = null;
      log.info("Protection is on again");
    }
    emit({ type: "settings" });
  }

  close(): void {
    clearTimeout(this.pauseTimer);
    for (const { timer } of this.open.values()) clearTimeout(timer);
  }

  /** A permanent block also ends the one-off approvals of the other devices that it covers. */
  private revokeApprovals(blocked: UsbDevice): void {
    const { table, answers, replugs } = this.options;
    const block = answers.find(blocked);
    const isCovered = (device: UsbDevice): boolean => answers.find(device) === block;
    for (const record of table.all()) {
      if (record.device.kind === "usb" && isCovered(record.device)) table.setIntent(record, { ruling: undefined });
    }
    replugs.forgetApprovals(isCovered);
  }

  private canTakeUsb(name: string): boolean {
    return this.options.config().vms.some((vm) => vm.name === name && canTake(vm, "usb"));
  }

  private savedDecision(device: UsbDevice): UserDecision | undefined {
    const answer = this.options.answers.find(device);
    return answer && rememberedDecision(answer);
  }

  private openPrompt(record: DeviceRecord, device: UsbDevice): void {
    const { config, table, emit, enqueue } = this.options;
    const timeoutMs = config().usbAuthorization.promptTimeout * 1000;
    const prompt = { nonce: crypto.randomUUID(), device, risk: assessRisk(device), expiresAt: Date.now() + timeoutMs };
    const timer = setTimeout(() => {
      table.setIntent(record, { unanswered: true });
      this.closePrompt(record, "timeout");
      enqueue(record);
    }, timeoutMs);
    this.open.set(record, { prompt, timer });
    emit({ type: "prompt", prompt });
  }

  private closePrompt(record: DeviceRecord, outcome: Outcome): void {
    const open = this.open.get(record);
    if (!open) return;
    clearTimeout(open.timer);
    this.open.delete(record);
    this.options.emit({ type: "prompt_closed", prompt: open.prompt, outcome });
  }
}
