// A D-Bus client on Node's event loop. No call here waits, since the bus may accept connections before it runs.
import { constants } from "node:os";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { withTimeout } from "../../common/wait.ts";
import { duplicate } from "../libc.ts";
import { type Watch, watchOwned } from "../poll.ts";
import { sdBus } from "./sd-bus.ts";
import { type Argument, appendArgument, readValues } from "./values.ts";

const BUS_NAME = "org.freedesktop.DBus";
const BUS: Target = { destination: BUS_NAME, path: "/org/freedesktop/DBus", interface: BUS_NAME };
const CALL_TIMEOUT_MS = 10_000;
/** How soon to write again after the socket was full. */
const WRITE_PAUSE_MS = 10;
const MESSAGE_TYPES = { call: 1, reply: 2, error: 3, signal: 4 };
const POLLOUT = 4;

/** An interface of an object of a service. */
export interface Target {
  destination: string;
  path: string;
  interface: string;
}

export interface Reply {
  /** The unique name of a connection, which the bus fills in and nobody can forge. */
  sender: string;
  body: unknown[];
}

export interface Signal extends Reply {
  path: string;
  interface: string;
  member: string;
  /** False if it was addressed to this connection. Anyone can do that, whatever the match rules say. */
  isBroadcast: boolean;
}

interface PendingCall {
  resolve(reply: Reply): void;
  reject(error: Error): void;
}

export class BusConnection {
  /** Resolves to the reason when the connection ends by itself. */
  readonly lost: Promise<string>;
  private readonly library = sdBus();
  private readonly pending = new Map<bigint | undefined, PendingCall>();
  private readonly listeners: ((signal: Signal) => void)[] = [];
  private readonly watch: Watch;
  /** Null once it is closed. */
  private bus: unknown;
  private writeTimer?: NodeJS.Timeout;
  private reportLoss: (reason: string) => void = () => {};

  /** Throws if there is no such bus. */
  constructor(kind: "system" | "session") {
    const opened = [null];
    (kind === "system" ? this.library.openSystem : this.library.openSession)(opened);
    this.bus = opened[0];
    // sd-bus closes its own descriptor when the connection ends, which must not happen to one that is being watched.
    this.watch = watchOwned(duplicate(this.library.fd(this.bus) as number), () => this.process());
    this.lost = new Promise((resolve) => {
      this.reportLoss = resolve;
    });
  }

  call(target: Target, member: string, ...args: Argument[]): Promise<Reply> {
    return this.send(target, member, args, (reply) => reply);
  }

  /** For a method that returns a file descriptor, which the caller must close. */
  callForDescriptor(target: Target, member: string, ...args: Argument[]): Promise<number> {
    return this.send(target, member, args, ({ body }) => duplicate(body[0] as number));
  }

  async property(target: Target, name: string): Promise<unknown> {
    const properties = { ...target, interface: `${BUS_NAME}.Properties` };
    return (await this.call(properties, "Get", ["s", target.interface], ["s", name])).body[0];
  }

  /** Asks the bus for the broadcasts that have these fields. */
  async subscribe(fields: Readonly<Record<string, string>>): Promise<void> {
    const rule = Object.entries({ type: "signal", ...fields }).map(([key, value]) => `${key}='${value}'`);
    await this.call(BUS, "AddMatch", ["s", rule.join()]);
  }

  onSignal(listener: (signal: Signal) => void): void {
    this.listeners.push(listener);
  }

  /** Calls `changed` with the unique name of each new owner of a service's name, and with null when it has none. */
  watchOwner(name: string, changed: (owner: string | null) => void): Promise<void> {
    this.onSignal(({ sender, member, body: [subject, , owner] }) => {
      if (sender === BUS_NAME && member === "NameOwnerChanged" && subject === name) changed(String(owner) || null);
    });
    return this.subscribe({ sender: BUS_NAME, member: "NameOwnerChanged", arg0: name });
  }

  close(reason = "the connection is closed"): void {
    if (this.bus === null) return;
    clearTimeout(this.writeTimer);
    this.watch.close();
    this.library.close(this.bus);
    this.library.free(this.bus);
    this.bus = null;
    for (const { reject } of this.pending.values()) reject(new Error(reason));
  }

  /** `take` runs while the reply is still in memory. */
  private async send<T>(target: Target, member: string, args: Argument[], take: (reply: Reply) => T): Promise<T> {
    const { library, bus, pending } = this;
    if (bus === null) throw new Error("the connection is closed");
    const created = [null];
    const cookie = new BigUint64Array(1);
    library.newCall(bus, created, target.destination, target.path, target.interface, member);
    try {
      for (const argument of args) appendArgument(created[0], argument);
      library.send(bus, created[0], cookie);
    } finally {
      library.freeMessage(created[0]);
    }
    this.finishWritingLater();
    const replied = new Promise<T>((resolve, reject) => {
      pending.set(cookie[0], { resolve: (reply) => resolve(take(reply)), reject });
    });
    const late = (): Error => new Failure("timeout", `${member} got no reply`);
    return withTimeout(replied, CALL_TIMEOUT_MS, late).finally(() => pending.delete(cookie[0]));
  }

  private process(): void {
    const { library } = this;
    try {
      const received = [null];
      while (this.bus !== null && library.process(this.bus, received)) {
        const message = received[0];
        if (message === null) continue;
        try {
          this.dispatch(message);
        } finally {
          library.freeMessage(message);
        }
      }
      this.finishWritingLater();
    } catch (error) {
      const hasEnded = ["ECONNRESET", "ENOTCONN"].includes(errnoOf(error) ?? "");
      const reason = hasEnded ? "the bus closed the connection" : messageOf(error);
      this.close(reason);
      this.reportLoss(reason);
    }
  }

  private finishWritingLater(): void {
    clearTimeout(this.writeTimer);
    if (this.bus === null || !((this.library.events(this.bus) as number) & POLLOUT)) return;
    this.writeTimer = setTimeout(() => this.process(), WRITE_PAUSE_MS);
  }

  private dispatch(message: unknown): void {
    const { library } = this;
    const header = (name: "sender" | "destination" | "path" | "interface" | "member"): string =>
      (library[name](message) as string | null) ?? "";
    const type = new Uint8Array(1);
    library.type(message, type);
    if (type[0] === MESSAGE_TYPES.call) {
      library.refuse(message, constants.errno.EOPNOTSUPP, null);
      return;
    }
    const reply = { sender: header("sender"), body: readValues(message) };
    if (type[0] === MESSAGE_TYPES.signal) {
      const source = { path: header("path"), interface: header("interface"), member: header("member") };
      for (const listener of this.listeners) listener({ ...reply, ...source, isBroadcast: !header("destination") });
      return;
    }
    const cookie = new BigUint64Array(1);
    library.replyCookie(message, cookie);
    const call = this.pending.get(cookie[0]);
    if (type[0] === MESSAGE_TYPES.reply) call?.resolve(reply);
    else call?.reject(new Error(String(reply.body[0] ?? "the call failed")));
  }
}
