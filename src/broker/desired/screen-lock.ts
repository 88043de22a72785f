import type { Log } from "../../common/log.ts";
import type { Config } from "../../config/config.ts";
import { isPlainHub } from "../../model/usb-classes.ts";
import type { Verdict } from "../../model/verdict.ts";
import type { BrokerEvent, Screen } from "../control.ts";
import type { DeviceRecord, DeviceTable } from "./device-table.ts";

const NOT_ASKED: Screen = { state: "unknown", reason: "logind has not answered yet, which counts as a locked screen" };

export interface ScreenLockOptions {
  config(): Config;
  table: DeviceTable;
  log: Log;
  emit(event: BrokerEvent): void;
  enqueue(record: DeviceRecord): void;
}

/** Holds back the USB devices that are plugged in while the screen is locked. The journal has each, across restarts. */
export class ScreenLock {
  private reported = NOT_ASKED;

  constructor(private readonly options: ScreenLockOptions) {}

  /** Null unless the config asks for it. */
  get screen(): Screen | null {
    const { enable, holdWhileLocked } = this.options.config().usbAuthorization;
    return enable && holdWhileLocked ? this.reported : null;
  }

  get isLocked(): boolean {
    return this.screen !== null && this.screen.state !== "unlocked";
  }

  /** Null for a device that is to be decided as usual. */
  verdictFor({ device, intent }: DeviceRecord): Verdict | null {
    if (!intent.pluggedWhileLocked || !this.isLocked || device.kind !== "usb") return null;
    // An exempt keyboard may be behind a hub, or have one built in.
    if (isPlainHub(device) || this.options.config().policy.exemptWhileLocked.first(device)) return null;
    return { to: "blocked", cause: "locked", reason: `it is newly plugged in, and ${this.reported.reason}` };
  }

  /** Null when logind is no longer being listened to. */
  update(screen: Screen | null): void {
    const { log, emit } = this.options;
    const next = screen ?? NOT_ASKED;
    if (next.reason === this.reported.reason) return;
    this.reported = next;
    const effect = next.state === "unlocked" ? "are decided as usual" : "are held back";
    if (screen) log[next.state === "unknown" ? "warn" : "info"](`New USB devices ${effect}: ${next.reason}`);
    this.reconsider();
    emit({ type: "settings" });
  }

  /** Stops holding devices back once the screen or the config allows it. A later lock does not affect them. */
  reconsider(): void {
    const { table, enqueue } = this.options;
    for (const record of table.all().filter(({ intent }) => intent.pluggedWhileLocked)) {
      if (!this.isLocked) table.setIntent(record, { pluggedWhileLocked: undefined });
      enqueue(record);
    }
  }
}
