import type { Control, DeviceView } from "../broker/control.ts";
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";

const FIRST_RETRY_MS = 500;
const SLOWEST_RETRY_MS = 60_000;

type Logind = typeof import("./logind.ts");

interface SleepContext {
  control: Control;
  log: Log;
}

/** Takes devices out of their VMs before the host sleeps, and puts them back once it is awake. */
export async function watchSleep(context: SleepContext, logind?: Logind): Promise<{ close(): void }> {
  return new SleepWatch(context, logind ?? (await import("./logind.ts")));
}

function leavesForSleep({ state, verdict }: DeviceView): boolean {
  const stays = verdict.to === "vm" && verdict.rule?.skipOnSuspend;
  return (state === "attached" || state === "attaching") && !stays;
}

class SleepWatch {
  private readonly control: Control;
  private readonly log: Log;
  private stopListening?: () => void;
  private unlock?: () => void;
  private retry?: NodeJS.Timeout;
  private retryMs = FIRST_RETRY_MS;
  private closed = false;
  private suspended = new Set<string>();
  /** A wake can come while a slow guest is still letting go. */
  private steps: Promise<void> = Promise.resolve();

  constructor(
    { control, log }: SleepContext,
    private readonly logind: Logind,
  ) {
    this.control = control;
    this.log = log;
    this.listen();
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.retry);
    this.stopListening?.();
    this.release();
  }

  private listen(): void {
    this.stopListening = this.logind.listenForSleep({
      subscribed: () => {
        this.retryMs = FIRST_RETRY_MS;
        this.log.info("Devices will leave their VMs while the host sleeps");
        this.lock();
      },
      signal: (sleeping) => {
        this.steps = this.steps.then(() => (sleeping ? this.beforeSleep() : this.afterWake()));
      },
      lost: (reason) => this.listenLater(reason),
    });
  }

  /** The daemon starts before the system bus does. */
  private listenLater(reason: string): void {
    this.release();
    if (this.retryMs === FIRST_RETRY_MS) this.log.warn(`detachOnSleep is waiting for the system bus: ${reason}`);
    this.retry = setTimeout(() => this.listen(), this.retryMs);
    this.retryMs = Math.min(this.retryMs * 2, SLOWEST_RETRY_MS);
  }

  private lock(): void {
    if (this.closed || this.unlock) return;
    this.unlock = this.logind.delaySleep((reason) =>
      this.log.warn(`The host may go to sleep before devices have left their VMs: ${reason}`),
    );
  }

  private release(): void {
    this.unlock?.();
    this.unlock = undefined;
  }

  private async beforeSleep(): Promise<void> {
    const ids = this.control
      .devices()
      .filter(leavesForSleep)
      .map(({ device }) => device.id);
    for (const id of ids) this.suspended.add(id);
    this.log.info("The host is going to sleep");
    await this.control.suspend(ids).catch((error) => this.log.warn(`Before sleep: ${messageOf(error)}`));
    this.release();
  }

  private async afterWake(): Promise<void> {
    // Some were unplugged meanwhile, and those that re-enumerated are new devices.
    const ids = this.control
      .devices()
      .map(({ device }) => device.id)
      .filter((id) => this.suspended.has(id));
    this.suspended.clear();
    this.log.info("The host is awake");
    this.lock();
    await this.control.resume(ids).catch((error) => this.log.warn(`After sleep: ${messageOf(error)}`));
  }
}
