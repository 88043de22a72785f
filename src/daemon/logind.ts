import { spawn } from "node:child_process";
import type { EventEmitter } from "node:events";
import { Message, MessageType, systemBus, type Variant } from "@jellybrick/dbus-next";
import { messageOf } from "../common/failure.ts";

const MANAGER = "org.freedesktop.login1.Manager";
const SLEEP_SIGNAL = `type=signal,sender=org.freedesktop.login1,interface=${MANAGER},member=PrepareForSleep`;

export interface SleepListener {
  /** `delayMs` is how long logind waits for us before a sleep. A `signal` with the present state follows. */
  subscribed(delayMs: number): void;
  /** True before the host sleeps, and false once it is awake or the sleep has failed. */
  signal(sleeping: boolean): void;
  /** Called at most once, and nothing follows it. */
  lost(reason: string): void;
}

/** Listens to logind on the system bus, until the returned function is called. */
export function listenForSleep(listener: SleepListener): () => void {
  const bus = systemBus();
  let open = true;
  const close = (): void => {
    open = false;
    bus.disconnect();
  };
  const lose = (error: unknown): void => {
    if (!open) return;
    close();
    listener.lost(messageOf(error));
  };
  // The library's types leave out its errors, and only the connection reports its own end.
  const emitter = bus as unknown as EventEmitter & { _connection: EventEmitter };
  emitter.on("error", lose);
  emitter._connection.on("end", () => lose("the connection closed"));
  bus.on("message", (message: Message) => {
    // Anyone may address a signal to us; only broadcasts are filtered by sender.
    const fromLogind = message.type === MessageType.SIGNAL && !message.destination && message.interface === MANAGER;
    if (open && fromLogind) listener.signal(message.body[0] === true);
  });
  const addMatch = new Message({
    destination: "org.freedesktop.DBus",
    path: "/org/freedesktop/DBus",
    interface: "org.freedesktop.DBus",
    member: "AddMatch",
    signature: "s",
    body: [SLEEP_SIGNAL],
  });
  const property = async (name: string): Promise<unknown> => {
    const message = new Message({
      destination: "org.freedesktop.login1",
      path: "/org/freedesktop/login1",
      interface: "org.freedesktop.DBus.Properties",
      member: "Get",
      signature: "ss",
      body: [MANAGER, name],
    });
    const [variant] = ((await bus.call(message))?.body ?? []) as Variant[];
    return variant?.value;
  };
  const subscribe = async (): Promise<void> => {
    await bus.call(addMatch);
    const delayMs = Number(await property("InhibitDelayMaxUSec")) / 1000;
    if (open) listener.subscribed(delayMs);
    const sleeping = await property("PreparingForSleep");
    if (open) listener.signal(sleeping === true);
  };
  subscribe().catch(lose);
  return close;
}

/**
 * Makes logind wait before a sleep, until the returned function is called or the daemon dies.
 * The lock is a descriptor, which the D-Bus library cannot receive, so a child holds it.
 */
export function delaySleep(failed: (reason: string) => void): () => void {
  const args = ["--what=sleep", "--mode=delay", "--who=vhotplug", "--why=Taking devices out of virtual machines"];
  const holder = spawn("systemd-inhibit", [...args, "cat"], { stdio: ["pipe", "ignore", "pipe"] });
  let said = "";
  holder.stderr.setEncoding("utf8").on("data", (text: string) => {
    said += text;
  });
  holder.on("error", (error) => {
    said = error.message;
  });
  holder.on("close", (code) => code !== 0 && failed(said.trim() || "systemd-inhibit was killed"));
  return () => void holder.stdin.destroy();
}
