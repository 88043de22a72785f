import type { UsbDevice } from "../../../model/device.ts";
import type { UserDecision } from "../../../model/verdict.ts";
import type { DeviceRecord } from "../device-table.ts";
import type { Plan } from "../goal.ts";
import type { Context, Owner } from "../owner.ts";
import { allowedBecause, grantFor } from "./grants.ts";

const LET_IN = allowedBecause("it was plugged in while protection was paused");

/** For a time, lets the host use the USB devices that no rule or answer names. They stay until they are unplugged. */
export class Pause implements Owner {
  private end = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly context: Pick<Context, "config" | "grants" | "log" | "emit" | "enqueueAll">) {}

  /** By the clock, since timers stand still while the host sleeps. */
  get until(): number | null {
    return Date.now() < this.end ? this.end : null;
  }

  decisionFor(device: UsbDevice): UserDecision | undefined {
    return this.until === null || this.context.config().policy.usb.match(device) ? undefined : LET_IN;
  }

  settled(record: DeviceRecord, { verdict }: Plan): void {
    if (verdict.reason === LET_IN.reason) this.context.grants.give(record, grantFor(LET_IN));
  }

  /** Otherwise a pause would still be in force when authorization is turned on again. */
  configured(): void {
    if (this.end > 0 && !this.context.config().usbAuthorization.enable) this.set(0);
  }

  set(seconds: number): void {
    const { log, emit, enqueueAll } = this.context;
    this.close();
    if (seconds > 0) {
      this.timer = setTimeout(() => this.set(0), seconds * 1000);
      log.warn(`Protection is paused for ${seconds} s: USB devices that no rule covers are let in`);
    } else if (this.end > 0) log.info("Protection is on again");
    this.end = seconds > 0 ? Date.now() + seconds * 1000 : 0;
    enqueueAll();
    emit({ type: "settings" });
  }

  close(): void {
    clearTimeout(this.timer);
  }
}
