// The usbip-host driver, which binds only to devices whose port is in its table, `match_busid`.
import { close, constants } from "node:fs";
import { basename, dirname, join } from "node:path";
import { Failure } from "../../common/failure.ts";
import { requireDriver } from "../../linux/modules.ts";
import { readAttribute, readLinkName, requireAttribute, writeAttribute } from "../../linux/sysfs.ts";
import { openInTime } from "../nodes.ts";
import { usbNode } from "./reader.ts";

const NAME = "usbip-host";
const BUS = "/sys/bus/usb";
const FOLDER = join(BUS, "drivers", NAME);
const TABLE_SIZE = 16;
const OPEN_TIMEOUT_MS = 30_000;

/**
 * Keeps the kernel's record of a device and of its hub in memory, even after an unplug. Only `rebind` takes a port
 * out of the table, and it follows a pointer to the device that was last bound there, without holding a reference.
 */
export interface Pin {
  close(): void;
}

export async function pin(sysPath: string): Promise<Pin> {
  const fds: number[] = [];
  const closeAll = (): void => {
    for (const fd of fds.splice(0)) close(fd, () => {});
  };
  const nodeOf = (folder: string): string =>
    usbNode(Number(requireAttribute(folder, "busnum")), Number(requireAttribute(folder, "devnum")));
  try {
    for (const node of [sysPath, dirname(sysPath)].map(nodeOf))
      fds.push(await openInTime(node, constants.O_RDONLY, OPEN_TIMEOUT_MS));
    return { close: closeAll };
  } catch (error) {
    closeAll();
    throw error;
  }
}

export function loadDriver(modprobe: string): Promise<void> {
  return requireDriver(FOLDER, NAME, modprobe, "unsupported");
}

export function isBound(sysPath: string): boolean {
  return readLinkName(sysPath, "driver") === NAME;
}

export function isDriverless(sysPath: string): boolean {
  return readLinkName(sysPath, "driver") === null;
}

function listedPorts(): string[] {
  return readAttribute(FOLDER, "match_busid")?.match(/\S+/g) ?? [];
}

export function isListed(sysPath: string): boolean {
  return listedPorts().includes(basename(sysPath));
}

export function requireRoom(sysPath: string): void {
  if (isListed(sysPath) || listedPorts().length < TABLE_SIZE) return;
  throw new Failure("no_free_port", `${NAME} serves at most ${TABLE_SIZE} ports; detach another USB/IP device`);
}

export function unbind(sysPath: string): Promise<void> {
  return writeAttribute(sysPath, "driver/unbind", basename(sysPath));
}

/** For a device without a driver. The table would take a newline for part of the name. */
export async function bind(sysPath: string): Promise<void> {
  await writeAttribute(FOLDER, "match_busid", `add ${basename(sysPath)}`);
  await writeAttribute(FOLDER, "bind", basename(sysPath));
}

/** Needs a pin on the device that was last bound at this port, which must be bound no more. Offers it to the host. */
export async function unlist(sysPath: string): Promise<void> {
  if (isListed(sysPath)) await writeAttribute(FOLDER, "match_busid", `del ${basename(sysPath)}`);
  if (isListed(sysPath)) await writeAttribute(FOLDER, "rebind", basename(sysPath));
}

export function offerToHost(sysPath: string): Promise<void> {
  return writeAttribute(BUS, "drivers_probe", basename(sysPath));
}
