import { isPlainHub } from "../../../model/usb-classes.ts";
import { firstMatch } from "../../../policy/selectors/selector.ts";
import type { Screen } from "../../control.ts";
import type { DeviceRecord, Note } from "../device-table.ts";
import type { Context, Owner } from "../owner.ts";
import type { Hold, Subject } from "./hold.ts";

const NOT_ASKED: Screen = { state: "unknown", reason: "logind has not answered yet, which counts as a locked screen" };

/** Blocks a new USB device until logind says that the screen is unlocked. A later lock does not affect it. */
export class ScreenLock implements Owner {
  private readonly isWaiting: Note<true>;
  private reported = NOT_ASKED;
  private askAgain: (() => void) | undefined;

  constructor(
    private readonly context: Pick<Context, "config" | "host" | "table" | "handovers" | "log" | "emit" | "enqueue">,
  ) {
    this.isWaiting = context.table.note("screen-lock");
  }

  /** Null unless the config asks for it. */
  get screen(): Screen | null {
    const { enable, holdWhileLocked } = this.context.config().usbAuthorization;
    return enable && holdWhileLocked ? this.reported : null;
  }

  holdsOn({ record, device }: Subject): Hold[] {
    if (!this.isWaiting.get(record) || device.kind !== "usb") return [];
    // An exempt keyboard may be behind a hub, or have one built in.
    if (isPlainHub(device) || firstMatch(this.context.config().policy.exemptWhileLocked, device)) return [];
    const cause = this.reported.state === "unlocked" ? "logind is being asked about the screen" : this.reported.reason;
    return [{ owner: "screen-lock", effect: "blocked", reason: `it is newly plugged in, and ${cause}` }];
  }

  /** If the kernel blocks it, it may have come while the screen was locked and no daemon ran. */
  found(record: DeviceRecord, isKnown: boolean): void {
    const { host, handovers } = this.context;
    const { device } = record;
    if (!this.screen || isKnown || device.kind !== "usb" || handovers.of(device.id)) return;
    if (!host.usbGuard.isAuthorized(device)) this.plugged(record, false);
  }

  /** Nobody can answer a prompt at the lock screen, so a keyboard that is back after a sleep must need none. */
  plugged(record: DeviceRecord, isBack: boolean): void {
    if (!this.screen || isBack || record.device.kind !== "usb") return;
    // logind sends no signal when a user logs out and leaves a program running.
    if (this.screen.state !== "unlocked" || this.askAgain) this.isWaiting.set(record, true);
    this.askAgain?.();
  }

  configured(): void {
    if (!this.screen) this.reconsider(true);
  }

  /** See `Control.screenChanged`. */
  update(screen: Screen | null, askAgain: (() => void) | undefined): void {
    const { log, emit } = this.context;
    const next = screen ?? NOT_ASKED;
    const isChange = next.reason !== this.reported.reason;
    this.reported = next;
    this.askAgain = askAgain;
    this.reconsider(next.state === "unlocked");
    if (!isChange) return;
    const effect = next.state === "unlocked" ? "are decided as usual" : "are held back";
    if (screen) log[next.state === "unknown" ? "warn" : "info"](`New USB devices ${effect}: ${next.reason}`);
    emit({ type: "settings" });
  }

  private reconsider(isOver: boolean): void {
    const { table, enqueue } = this.context;
    for (const record of table.all().filter((one) => this.isWaiting.get(one))) {
      if (isOver) this.isWaiting.set(record, undefined);
      void enqueue(record);
    }
  }
}
