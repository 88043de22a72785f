// The kernel's virtual host controller, which turns a USB/IP connection into a local device.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { errnoOf } from "../common/failure.ts";
import { listFolder, readAttribute } from "../linux/sysfs.ts";
import { SUPER_SPEED } from "../model/device.ts";
import { type Reply, SPEED_CODES } from "./protocol.ts";

const STATES: Readonly<Record<number, VhciPort["state"]>> = { 4: "free", 5: "enumerating", 6: "used" };

interface VhciPort {
  number: number;
  superSpeed: boolean;
  state: "free" | "enumerating" | "used" | "broken";
  /** 0 unless it is used. */
  devid: number;
  /** The device's name on this machine, such as `3-1`. */
  sysName: string;
}

export function parsePorts(table: string): VhciPort[] {
  const rows = table.matchAll(/^(hs|ss) +(\d+) (\d+) \d+ ([0-9a-f]{8}) \S+ (\S+)$/gm);
  return [...rows].map(([, hub, port, state, devid = "", sysName = ""]) => ({
    number: Number(port),
    superSpeed: hub === "ss",
    state: STATES[Number(state)] ?? "broken",
    devid: Number.parseInt(devid, 16),
    sysName,
  }));
}

/** Synchronous, so that two imports never pick one port. The kernel enumerates the device afterwards. */
export class Vhci {
  constructor(
    private readonly folder = "/sys/devices/platform/vhci_hcd.0",
    private readonly devices = "/sys/bus/usb/devices",
  ) {}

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

  /** A port does not say which device it has until that has an address, and the device's folder comes later still. */
  find(devid: number): Reply<"find"> {
    // The ports are read once for both checks, because a port that changes state in between would pass neither.
    const ports = this.ports();
    const folder = this.folderOf(devid, ports);
    if (folder !== null) return readAttribute(folder, "dev") === null ? "pending" : "present";
    return ports.some(({ state }) => state === "enumerating") ? "pending" : "absent";
  }

  /**
   * USB/IP carries no remote wake-up, so an idle keyboard that is suspended stops working. This sets the autosuspend
   * delay and not `power/control`, which udev may still overwrite.
   */
  forbidAutosuspend(devid: number): void {
    const folder = this.folderOf(devid, this.ports());
    const delay = "power/autosuspend_delay_ms";
    if (folder !== null && Number(readAttribute(folder, delay) ?? -1) >= 0) writeFileSync(join(folder, delay), "-1");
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
    writeFileSync(join(this.folder, "attach"), attachment);
  }

  private folderOf(devid: number, ports: readonly VhciPort[]): string | null {
    const port = ports.find((other) => other.state === "used" && other.devid === devid);
    return port ? join(this.devices, port.sysName) : null;
  }
}
