// Follows what logind reports about the screen lock and the session in front.
import type { Control, Screen } from "../../broker/control.ts";
import { messageOf } from "../../common/failure.ts";
import { Timer } from "../../common/timer.ts";
import type { BusConnection, Signal, Target } from "../../linux/dbus/connection.ts";
import { LOGIND, onSystemBus } from "./logind.ts";

/** The machine's own screen and keyboard. A login over the network has no seat. */
const SEAT: Target = { destination: LOGIND, path: "/org/freedesktop/login1/seat/seat0", interface: `${LOGIND}.Seat` };
const LOCKED: Screen = { state: "locked", reason: "the screen is locked" };
const NOBODY: Screen = { state: "locked", reason: "nobody is logged in" };
const UNLOCKED: Screen = { state: "unlocked", reason: "the screen is unlocked" };

/** Tells the broker of every change, until it is closed. */
export class ScreenWatch {
  private readonly timer = new Timer();
  private askAgain?: () => void;
  private disconnect?: () => void;
  /** The object path of the session that is in front. */
  private session?: string;
  /** Counts the changes, so that the answer to an earlier question is dropped. */
  private generation = 0;

  constructor(private readonly control: Pick<Control, "screenChanged">) {
    this.connect();
  }

  close(): void {
    this.stop();
    this.control.screenChanged(null);
  }

  private connect(): void {
    const subscribe = async (bus: BusConnection): Promise<void> => {
      bus.onSignal((signal) => this.onSignal(bus, signal));
      await bus.subscribe({ sender: LOGIND, member: "PropertiesChanged" });
      await bus.watchOwner(LOGIND, (owner) => (owner ? this.ask(bus) : this.report(unknown("it has stopped"))));
      this.askAgain = () => this.ask(bus);
      this.ask(bus);
    };
    this.disconnect = onSystemBus(subscribe, (reason) => this.connectLater(reason));
  }

  /** The daemon starts before the system bus and logind do. */
  private connectLater(reason: string): void {
    this.stop();
    this.report(unknown(reason));
    this.timer.retry(() => this.connect());
  }

  private stop(): void {
    this.generation++;
    this.timer.clear();
    this.askAgain = undefined;
    this.disconnect?.();
  }

  private onSignal(bus: BusConnection, { isBroadcast, member, path, body: [, changed] }: Signal): void {
    if (!isBroadcast || member !== "PropertiesChanged" || (path !== SEAT.path && path !== this.session)) return;
    // A device must not get in while the question is under way.
    if ((changed as Record<string, unknown>).LockedHint === true) this.report(LOCKED);
    this.ask(bus);
  }

  private ask(bus: BusConnection): void {
    const generation = ++this.generation;
    this.readScreen(bus).then(
      (screen) => {
        if (generation !== this.generation) return;
        this.timer.reset();
        this.report(screen);
      },
      (error: unknown) => generation === this.generation && this.connectLater(messageOf(error)),
    );
  }

  private async readScreen(bus: BusConnection): Promise<Screen> {
    const [id, path] = (await bus.property(SEAT, "ActiveSession")) as [string, string];
    this.session = path;
    if (id === "") return NOBODY;
    const session = { destination: LOGIND, path, interface: `${LOGIND}.Session` };
    const [kind, state, isLocked] = await Promise.all(
      ["Class", "State", "LockedHint"].map((name) => bus.property(session, name)),
    );
    // A login screen has a session too, of the class "greeter". One that is closing has been logged out of.
    if (!String(kind).startsWith("user") || state === "closing") return NOBODY;
    return isLocked === false ? UNLOCKED : LOCKED;
  }

  private report(screen: Screen): void {
    this.generation++;
    this.control.screenChanged(screen, this.askAgain);
  }
}

function unknown(cause: string): Screen {
  return { state: "unknown", reason: `logind cannot be asked (${cause}), which counts as a locked screen` };
}
