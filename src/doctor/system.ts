import type { VmConfig } from "../model/config.ts";
import { listVms } from "../vmm/discovery.ts";

/** What the checks need to know about the machine. Tests pass a fake one. */
export interface System {
  /** The folder that holds `sys`, `run` and `etc`. */
  root: string;
  uid: number;
  /** As in the variable PATH. */
  path: string;
  /** Rejects when libudev, or the means to call it, cannot be loaded. */
  loadUdev(): Promise<unknown>;
  /** Rejects when logind cannot be asked. */
  askLogind(): Promise<void>;
  listVms(warn: (message: string) => void): Promise<VmConfig[]>;
}

export function thisSystem(): System {
  return {
    root: "/",
    uid: process.geteuid?.() as number,
    path: process.env.PATH ?? "",
    loadUdev: async () => new (await import("../linux/udev.ts")).Udev(),
    listVms,
    async askLogind() {
      const bus = new (await import("../linux/dbus/connection.ts")).BusConnection("system");
      const logind = { destination: "org.freedesktop.login1", path: "/", interface: "org.freedesktop.DBus.Peer" };
      await bus.call(logind, "Ping").finally(() => bus.close());
    },
  };
}
