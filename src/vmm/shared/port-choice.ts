// Which of a VM's USB ports suits a device, for the hypervisors that tell the speed of each port.
import { Failure } from "../../common/failure.ts";
import { SUPER_SPEED, type UsbDevice } from "../../model/device.ts";
import type { GuestPorts } from "./guest-ports.ts";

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
