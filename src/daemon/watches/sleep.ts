import type { Control } from "../../broker/control.ts";
import { messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { Timer } from "../../common/timer.ts";
import type { BusConnection } from "../../linux/dbus/connection.ts";
import { delaySleep, LOGIND, MANAGER, onSystemBus } from "./logind.ts";

/** The part of logind's delay that devices get to leave. The rest is for logging those that did not. */
const SHARE_OF_DELAY = 0.9;

/** Takes devices out of their VMs before the host sleeps, and puts them back once it is awake. */
export class SleepWatch {
  private readonly timer = new Timer({ firstMs: 500, longestMs: 60_000 });
  private stopListening?: () => void;
  private unlock?: () => void;
  private hasWarned = false;
  /** How long logind waits for us before a sleep. */
  private delayMs = 0;
  /** What logind said last. Null until it has said anything. */
  private sleeping: boolean | null = null;

  constructor(
    private readonly control: Pick<Control, "beforeSleep" | "afterWake">,
    private readonly log: Log,
  ) {
    this.listen();
  }

  close(): void {
    this.timer.close();
    this.stopListening?.();
    this.release();
  }

  private listen(): void {
    const subscribe = async (bus: BusConnection): Promise<void> => {
      bus.onSignal(({ isBroadcast, interface: from, body }) => {
        if (isBroadcast && from === MANAGER.interface) this.follow(body[0] === true);
      });
      await bus.subscribe({ sender: LOGIND, interface: MANAGER.interface, member: "PrepareForSleep" });
      this.delayMs = Number(await bus.property(MANAGER, "InhibitDelayMaxUSec")) / 1000;
      this.timer.reset();
      this.hasWarned = false;
      this.log.info("Devices will leave their VMs while the host sleeps");
      this.lock();
      this.follow((await bus.property(MANAGER, "PreparingForSleep")) === true);
    };
    this.stopListening = onSystemBus(subscribe, (reason) => this.listenLater(reason));
  }

  /** `sleeping` is true before the host sleeps, and false once it is awake or the sleep has failed. */
  private follow(sleeping: boolean): void {
    if (sleeping !== this.sleeping) void (sleeping ? this.beforeSleep() : this.afterWake());
  }

  /** The daemon starts before the system bus does. */
  private listenLater(reason: string): void {
    this.release();
    // Without logind no wake would be reported, and devices must not wait for one.
    if (this.sleeping !== false) void this.resume();
    this.sleeping = false;
    if (!this.hasWarned) this.log.warn(`detachOnSleep is waiting for the system bus: ${reason}`);
    this.hasWarned = true;
    this.timer.retry(() => this.listen());
  }

  private lock(): void {
    if (this.timer.closed || this.unlock) return;
    this.unlock = delaySleep((reason) =>
      this.log.warn(`The host may go to sleep before devices have left their VMs: ${reason}`),
    );
  }

  private release(): void {
    this.unlock?.();
    this.unlock = undefined;
  }

  private async beforeSleep(): Promise<void> {
    this.sleeping = true;
    this.log.info("The host is going to sleep");
    const stayed = await this.control.beforeSleep(this.delayMs * SHARE_OF_DELAY);
    for (const { device, vm, reason } of stayed) {
      this.log.warn(`Before sleep: ${device.label} is still in ${vm ?? "its VM"}: ${reason}`);
    }
    if (stayed.length > 0) this.log.warn("To give guests more time, raise InhibitDelayMaxSec in logind.conf");
    if (this.sleeping) this.release();
  }

  /** Also at the start, since the daemon before this one may have ended while the host slept. */
  private async afterWake(): Promise<void> {
    if (this.sleeping) this.log.info("The host is awake");
    this.sleeping = false;
    this.lock();
    await this.resume();
  }

  private resume(): Promise<void> {
    return this.control.afterWake().catch((error) => this.log.warn(`After sleep: ${messageOf(error)}`));
  }
}
