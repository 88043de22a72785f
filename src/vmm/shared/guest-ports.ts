import { Failure } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { SUPER_SPEED, type UsbDevice } from "../../model/device.ts";
import { type Journal, type OpenJournal, writeOrWarn } from "../../state/journal.ts";

// In Mbit/s.
export const LOW = 1.5;
export const FULL = 12;
export const HIGH = 480;
export const SUPER = SUPER_SPEED;

export interface UsbPort {
  bus: string;
  /** Such as `2`, or `4.1` behind a hub. */
  name: string;
  slowest: number;
  fastest: number;
  /** The id of the device in it (empty if it has none), or null when it is free. */
  holder: string | null;
}

/** All that is known of a device on another machine. */
export type Speed = Pick<UsbDevice, "speed">;

export function placeOf({ bus, name }: UsbPort): string {
  return `${bus}/${name}`;
}

/** The best free port. Throws when there is none, with `advice` on how to get more. */
export function choosePort(
  device: UsbDevice | Speed,
  ports: readonly UsbPort[],
  advice: string,
  earlier?: GuestPorts,
): UsbPort {
  const usable = freeFor(device, ports).sort((one, other) => other.fastest - one.fastest);
  const isAdequate = (port: UsbPort): boolean => !isBehindHub(port) && !slowsDown(port, device);
  const suitable = usable.some(isAdequate) ? usable.filter(isAdequate) : usable;
  const free = ("id" in device && earlier?.preferred(device, suitable, placeOf)) || suitable;
  // On the best controller, faster ports are kept for the devices that need them.
  const adequate = free.filter((port) => port.bus === free[0]?.bus && isAdequate(port));
  const best = adequate.find(({ fastest }) => fastest === adequate.at(-1)?.fastest) ?? free[0];
  if (best) return best;
  const cause = `the VM has no free USB port for a device of ${device.speed} Mbit/s`;
  throw new Failure("no_free_port", `${cause}; ${advice}`);
}

/** What to tell the user if the port that has the entry `handle` slows its device down. */
export function slowPortCaveat(
  device: UsbDevice,
  handle: string,
  ports: readonly UsbPort[],
  advice: string,
): string | undefined {
  const port = ports.find(({ holder }) => holder === handle);
  if (!port || !slowsDown(port, device)) return undefined;
  const place = isBehindHub(port) ? "behind QEMU's hub" : `on ${/^\d/.test(port.bus) ? "controller " : ""}${port.bus}`;
  return `it runs at ${port.fastest} instead of ${device.speed} Mbit/s ${place}; ${advice}`;
}

export function freeFor(device: Speed, ports: readonly UsbPort[]): UsbPort[] {
  const speed = Math.max(device.speed, LOW);
  return ports.filter((port) => port.holder === null && speed >= port.slowest && !(isBehindHub(port) && speed > FULL));
}

export function slowsDown(port: UsbPort, device: Speed): boolean {
  return port.fastest < Math.min(device.speed, SUPER);
}

function isBehindHub(port: UsbPort): boolean {
  return port.name.includes(".");
}

type LastUser = Pick<UsbDevice, "identity" | "socket">;

/** Which device last had each USB port of one VM. A guest names devices by their ports, so they should keep them. */
export class GuestPorts {
  private journal: Journal<LastUser> | undefined;

  constructor(private readonly context: { vm: { name: string }; openJournal: OpenJournal; log: Log }) {}

  /** Read at its first use, since most VMs are off. */
  private get lastUsers(): Journal<LastUser> {
    this.journal ??= this.context.openJournal(`guest-ports-${encodeURIComponent(this.context.vm.name)}`);
    return this.journal;
  }

  /** The ports that the device had before, else those that no device has had, else all of them. */
  preferred<Port>(device: UsbDevice, free: readonly Port[], nameOf: (port: Port) => string): Port[] {
    const preferences = [
      // First, because cheap adapters of one model often share a serial number.
      (user?: LastUser) => isSamePlug(user, device),
      (user?: LastUser) => device.serial !== null && user?.identity === device.identity,
      (user?: LastUser) => user === undefined,
    ];
    const choices = preferences.map((fits) => free.filter((port) => fits(this.lastUsers.get(nameOf(port)))));
    return choices.find((ports) => ports.length > 0) ?? [...free];
  }

  note(device: UsbDevice, port: string): void {
    if (isSamePlug(this.lastUsers.get(port), device)) return;
    writeOrWarn(this.context.log, () => {
      for (const [other, user] of this.lastUsers.entries()) if (isSamePlug(user, device)) this.lastUsers.delete(other);
      this.lastUsers.set(port, { identity: device.identity, socket: device.socket });
    });
  }
}

function isSamePlug(user: LastUser | undefined, { identity, socket }: UsbDevice): boolean {
  return user?.identity === identity && user.socket === socket;
}
