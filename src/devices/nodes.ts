import { close, fstatSync, open } from "node:fs";
import { promisify } from "node:util";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import { withTimeout } from "../common/wait.ts";
import { readAttribute, requirePresent } from "../linux/sysfs.ts";
import type { Device, PciDevice } from "../model/device.ts";

/** Opening wakes a sleeping device, and waits for a driver that is busy with it. */
const OPEN_TIMEOUT_MS = 10_000;

export function openInTime(node: string, flags: number, timeoutMs: number = OPEN_TIMEOUT_MS): Promise<number> {
  const opening = promisify(open)(node, flags);
  return withTimeout(opening, timeoutMs, () => {
    closeWhenOpen(opening);
    return new Failure("timeout", `${node} does not answer`);
  });
}

/** Opens the node of this very device: node names are reused, so it must still be there after the open. */
export async function openNode(device: Exclude<Device, PciDevice>, flags: number): Promise<number> {
  const opening = openInTime(device.node, flags);
  try {
    const fd = await opening;
    const number = readAttribute(device.sysPath, "dev");
    requirePresent(device);
    if (number !== null && number !== deviceNumber(fd)) throw new Error(`it is not device ${number}`);
    return fd;
  } catch (error) {
    closeWhenOpen(opening);
    requirePresent(device);
    const cause = error instanceof Failure ? "it does not answer" : (errnoOf(error) ?? messageOf(error));
    if (cause === "EBUSY") throw new Failure("in_use", `${device.node} is in use on the host or in another VM`);
    throw Object.assign(new Failure("host_error", `cannot open ${device.node}: ${cause}`), { cause });
  }
}

export function closeWhenOpen(opening: Promise<number | null>): void {
  opening.then((fd) => fd !== null && close(fd, () => {})).catch(() => {});
}

/** As sysfs spells it. */
function deviceNumber(fd: number): string {
  const { rdev } = fstatSync(fd);
  return `${(rdev >>> 8) & 0xfff}:${(rdev & 0xff) | ((rdev >>> 12) & 0xfff00)}`;
}
