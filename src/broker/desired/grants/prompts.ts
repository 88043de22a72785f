import { Failure } from "../../../common/failure.ts";
import type { UsbDevice } from "../../../model/device.ts";
import { assessRisk } from "../../../policy/risk.ts";
import type { BrokerEvent, Prompt } from "../../control.ts";
import type { DeviceRecord } from "../device-table.ts";
import { isHeldBy, type Plan } from "../goal.ts";
import type { Context, Owner } from "../owner.ts";
import { UNANSWERED } from "./grants.ts";

type Outcome = Extract<BrokerEvent, { type: "prompt_closed" }>["outcome"];

/** The open questions about USB devices that nothing allows or blocks. */
export class Prompts implements Owner {
  private readonly open = new Map<DeviceRecord, { prompt: Prompt; timer: NodeJS.Timeout }>();

  constructor(private readonly context: Pick<Context, "config" | "grants" | "emit" | "enqueue">) {}

  /** Opens or closes the device's prompt. There is none for storage in a VM, since any answer would pull it out. */
  update(record: DeviceRecord, plan: Plan): void {
    const { device } = record;
    const isAsking = plan.goal.place !== "vm" && plan.goal.state === "asking" && !isHeldBy(plan, "storage");
    if (!isAsking) this.end(record, "withdrawn");
    else if (device.kind === "usb" && !this.open.has(record)) this.begin(record, device);
  }

  all(): Prompt[] {
    return [...this.open.values()].map(({ prompt }) => prompt);
  }

  withNonce(nonce: string): Prompt {
    const prompt = this.all().find((one) => one.nonce === nonce);
    if (prompt) return prompt;
    const message = "no prompt has this nonce: it was answered, it timed out, or its device was unplugged";
    throw new Failure("not_found", message);
  }

  end(record: DeviceRecord, outcome: Outcome): void {
    const open = this.open.get(record);
    if (!open) return;
    clearTimeout(open.timer);
    this.open.delete(record);
    this.context.emit({ type: "prompt_closed", prompt: open.prompt, outcome });
  }

  close(): void {
    for (const { timer } of this.open.values()) clearTimeout(timer);
  }

  private begin(record: DeviceRecord, device: UsbDevice): void {
    const { config, grants, emit, enqueue } = this.context;
    const timeoutMs = config().usbAuthorization.promptTimeout * 1000;
    const prompt = { nonce: crypto.randomUUID(), device, risk: assessRisk(device), expiresAt: Date.now() + timeoutMs };
    const timer = setTimeout(() => {
      grants.give(record, UNANSWERED);
      this.end(record, "timeout");
      void enqueue(record);
    }, timeoutMs);
    this.open.set(record, { prompt, timer });
    emit({ type: "prompt", prompt });
  }
}
