import { Failure } from "../../common/failure.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { UserDecision } from "../../model/verdict.ts";
import type { Answer } from "../../policy/answers.ts";
import { assessRisk } from "../../policy/risk.ts";
import { canTake } from "../../vmm/backends.ts";
import type { BrokerEvent, Prompt } from "../control.ts";
import type { Parts } from "../parts.ts";
import type { Entry } from "./device-table.ts";

type Outcome = Extract<BrokerEvent, { type: "prompt_closed" }>["outcome"];

const allowed = (reason: string): UserDecision => ({ verdict: "allow", vm: null, reason });

/** The user's word on USB devices that no rule covers: prompts, answers and the pause. */
export class Approvals {
  pausedUntil: number | null = null;
  private pauseTimer: NodeJS.Timeout | undefined;
  private readonly pending = new Map<Entry, { prompt: Prompt; timer: NodeJS.Timeout }>();

  constructor(private readonly parts: Omit<Parts, "host" | "leases">) {}

  rulingFor({ device, intent, tolerated }: Entry): UserDecision | undefined {
    if (device.kind !== "usb" || !this.parts.config().usbAuthorization.enable) return undefined;
    const standing = [intent.ruling, this.rememberedRuling(device)].find(
      (ruling) => ruling && (ruling.vm === null || this.canTakeUsb(ruling.vm)),
    );
    if (standing) return standing;
    if (tolerated) return allowed("it was in use before protection began");
    return intent.unanswered ? { verdict: "block", vm: null, reason: "nobody answered its prompt" } : undefined;
  }

  /** For a device that is about to get a prompt. True when it needs none. */
  admitIfPaused(entry: Entry): boolean {
    // Timers stand still while the host sleeps, so the clock has the last word.
    if (this.pausedUntil !== null && Date.now() >= this.pausedUntil) this.pause(0);
    if (this.pausedUntil === null) return false;
    this.parts.roster.intend(entry, { ruling: allowed("it came while protection was paused") });
    return true;
  }

  /** Opens or closes the device's prompt, as its verdict requires. */
  follow(entry: Entry): void {
    const { device, verdict, gone } = entry;
    if (gone || verdict.to !== "ask") this.closePrompt(entry, gone ? "unplugged" : "withdrawn");
    else if (device.kind === "usb" && !this.pending.has(entry)) this.openPrompt(entry, device);
  }

  prompts(): Prompt[] {
    return [...this.pending.values()].map(({ prompt }) => prompt);
  }

  askedWith(nonce: string): Entry {
    for (const [entry, { prompt }] of this.pending) if (prompt.nonce === nonce) return entry;
    throw new Failure("not_found", "no prompt has this nonce: it was answered, it ran out, or its device is gone");
  }

  /** Changes nothing if it throws, so that the prompt can be answered again. */
  record(entry: Entry, device: UsbDevice, answer: Answer): void {
    const { roster, answers, choices, emit } = this.parts;
    const { verdict, permanent } = answer;
    const vm = verdict === "allow" ? answer.vm : null;
    if (vm !== null && !this.parts.fleet.named(vm)) throw new Failure("unknown_vm", `there is no VM named ${vm}`);
    if (vm !== null && !this.canTakeUsb(vm)) throw new Failure("unsupported", `${vm} cannot take USB devices`);
    if (vm !== null) choices.attach([device], null);
    if (permanent) answers.remember(device, { ...answer, vm });

    const reason = `the user ${verdict === "allow" ? "allowed" : "blocked"} it this once`;
    entry.tolerated = false;
    roster.intend(entry, {
      ruling: permanent ? undefined : { verdict, vm, reason },
      unanswered: false,
      managed: true,
      suspended: false,
    });
    this.closePrompt(entry, "answered");
    if (permanent) emit({ type: "settings" });
  }

  /** Devices that the answer let in stay until they are unplugged: it may be the keyboard in use. */
  forget(answerId: string): void {
    const { roster, answers, emit } = this.parts;
    const answer = answers.all().find(({ id }) => id === answerId);
    if (!answer) throw new Failure("not_found", `there is no remembered answer with the id ${answerId}`);
    const covered = roster
      .all()
      .filter(({ device, intent }) => device.kind === "usb" && !intent.ruling && answers.find(device) === answer);
    answers.forget(answerId);
    if (answer.verdict === "allow") {
      const ruling = { ...allowed("an answer that has since been deleted let it in"), vm: answer.vm };
      for (const entry of covered) roster.intend(entry, { ruling });
    }
    emit({ type: "settings" });
  }

  pause(seconds: number): void {
    const { log, emit, wake } = this.parts;
    clearTimeout(this.pauseTimer);
    if (seconds > 0) {
      this.pausedUntil = Date.now() + seconds * 1000;
      this.pauseTimer = setTimeout(() => this.pause(0), seconds * 1000);
      log.warn(`Protection is paused for ${seconds} s: USB devices that no rule covers are let in`);
      for (const entry of this.pending.keys()) void wake(entry);
    } else if (this.pausedUntil !== null) {
      this.pausedUntil = null;
      log.info("Protection is in force again");
    }
    emit({ type: "settings" });
  }

  close(): void {
    clearTimeout(this.pauseTimer);
    for (const { timer } of this.pending.values()) clearTimeout(timer);
  }

  private canTakeUsb(name: string): boolean {
    const vm = this.parts.fleet.named(name);
    return vm !== undefined && canTake(vm.config, "usb");
  }

  private rememberedRuling(device: UsbDevice): UserDecision | undefined {
    const answer = this.parts.answers.find(device);
    if (!answer) return undefined;
    const { verdict, vm, scope, id } = answer;
    return { verdict, vm, reason: `the user always ${verdict}s this ${scope} (answer ${id})` };
  }

  private openPrompt(entry: Entry, device: UsbDevice): void {
    const { config, roster, emit, wake } = this.parts;
    const timeoutMs = config().usbAuthorization.promptTimeout * 1000;
    const prompt = { nonce: crypto.randomUUID(), device, risk: assessRisk(device), expiresAt: Date.now() + timeoutMs };
    const timer = setTimeout(() => {
      roster.intend(entry, { unanswered: true });
      this.closePrompt(entry, "timeout");
      void wake(entry);
    }, timeoutMs);
    this.pending.set(entry, { prompt, timer });
    emit({ type: "prompt", prompt });
  }

  private closePrompt(entry: Entry, outcome: Outcome): void {
    const open = this.pending.get(entry);
    if (!open) return;
    clearTimeout(open.timer);
    this.pending.delete(entry);
    this.parts.emit({ type: "prompt_closed", prompt: open.prompt, outcome });
  }
}
