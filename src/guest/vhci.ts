// The kernel's virtual host controller, which turns a USB/IP connection into a local device.
import { closeSync, constants, openSync, writeSync } from "node:fs";
import { join } from "node:path";
import { errnoOf } from "../common/failure.ts";
import { listFolder, readAttribute } from "../devices/sysfs.ts";
import { type Reply, SPEED_CODES } from "./protocol.ts";

const SUPER_SPEED = 5000;
const STATES: Readonly<Record<number, VhciPort["state"]>> = { 4: "free", 5: "enumerating", 6: "used" };

export interface VhciPort {
  number: number;
  superSpeed: boolean;
  state: "free" | "enumerating" | "used" | "broken";
  /** 0 unless it is used. */
  devid: number;
}

export function parsePorts(table: string): VhciPort[] {
  return [...table.matchAll(/^(hs|ss) +(\d+) (\d+) \d+ ([0-9a-f]{8}) /gm)].map(([, hub, port, state, devid = ""]) => ({
    number: Number(port),
    superSpeed: hub === "ss",
    state: STATES[Number(state)] ?? "broken",
    devid: Number.parseInt(devid, 16),
  }));
}

/** Synchronous, so that two imports never pick one port. The kernel enumerates the device afterwards. */
export class Vhci {
  constructor(private readonly folder = "/sys/devices/platform/vhci_hcd.0") {}

  /** Those of every controller; none without the driver. */
  ports(): VhciPort[] {
    return listFolder(this.folder)
      .filter((name) => /^status(\.\d+)?$/.test(name))
      .flatMap((name) => parsePorts(readAttribute(this.folder, name) ?? ""));
  }

  freePorts(speed: number): number[] {
    return this.ports()
      .filter(({ state, superSpeed }) => state === "free" && superSpeed === speed >= SUPER_SPEED)
      .map(({ number }) => number);
  }

  /** A port does not say which device it has until that has an address. */
  find(devid: number): Reply<"find"> {
    const ports = this.ports();
    if (ports.some((port) => port.state === "used" && port.devid === devid)) return "present";
    return ports.some(({ state }) => state === "enumerating") ? "pending" : "absent";
  }

  /** Gives the kernel its own reference to the socket, and returns the port. */
  attach(fd: number, devid: number, speed: number): number {
    let failure: unknown = new Error("no port is free");
    for (const port of this.freePorts(speed)) {
      for (const code of SPEED_CODES.get(speed) ?? []) {
        try {
          this.write(`${port} ${fd} ${devid} ${code}`);
          return port;
        } catch (error) {
          failure = error;
          if (errnoOf(error) !== "EINVAL") break;
        }
      }
      // Another program has just taken that port.
      if (errnoOf(failure) !== "EBUSY") break;
    }
    throw failure;
  }

  protected write(attachment: string): void {
    const file = openSync(join(this.folder, "attach"), constants.O_WRONLY);
    try {
      writeSync(file, attachment);
    } finally {
      closeSync(file);
    }
  }
}
