// The way to logind, and the lock that makes it wait before a sleep.
import { closeSync } from "node:fs";
import { messageOf } from "../../common/failure.ts";
import { BusConnection, type Target } from "../../linux/dbus/connection.ts";

export const LOGIND = "org.freedesktop.login1";

export const MANAGER: Target = { destination: LOGIND, path: "/org/freedesktop/login1", interface: `${LOGIND}.Manager` };

/**
 * Connects to the system bus and runs `begin`. The connection stays until the returned function is called, or until
 * `lost` is: once, if it cannot be made, if it ends, or if `begin` rejects.
 */
export function onSystemBus(begin: (bus: BusConnection) => Promise<void>, lost: (reason: string) => void): () => void {
  let bus: BusConnection | undefined;
  let isOpen = true;
  const close = (): void => {
    isOpen = false;
    bus?.close();
  };
  const run = async (): Promise<string> => {
    bus = new BusConnection("system");
    await begin(bus);
    return bus.lost;
  };
  void run()
    .catch(messageOf)
    .then((reason) => {
      if (!isOpen) return;
      close();
      lost(reason);
    });
  return close;
}

/** Makes logind wait before a sleep, until the returned function is called or the daemon dies. */
export function delaySleep(failed: (reason: string) => void): () => void {
  let lock: number | undefined;
  const inhibit = async (bus: BusConnection): Promise<void> => {
    const words = ["sleep", "vhotplug", "Taking devices out of virtual machines", "delay"];
    lock = await bus.callForDescriptor(MANAGER, "Inhibit", ...words.map((word): ["s", string] => ["s", word]));
    // The lock is the descriptor, and needs no connection.
    disconnect();
  };
  const disconnect = onSystemBus(inhibit, failed);
  return () => {
    disconnect();
    if (lock !== undefined) closeSync(lock);
    lock = undefined;
  };
}
