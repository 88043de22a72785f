// The connection of a device that the kernel's usbip-host driver has.
import { closeSync } from "node:fs";
import { Failure } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import { duplicate } from "../../linux/libc.ts";
import { shutdown } from "../../linux/sockets/socket.ts";
import { isPresent, readAttribute, withPinnedPath, writeAttribute } from "../../linux/sysfs.ts";
import type { UsbDevice } from "../../model/device.ts";

const AVAILABLE = "1";
const IN_USE = "2";
const RESET_TIMEOUT_MS = 15_000;
const SHUT_RDWR = 2;

export function isExported(device: UsbDevice): boolean {
  return readAttribute(device.sysPath, "usbip_status") === IN_USE && isPresent(device);
}

/** Gives the kernel its own reference to the socket. */
export function startExport(device: UsbDevice, fd: number): Promise<void> {
  return withPinnedPath(device, (sysPath) => {
    if (readAttribute(sysPath, "usbip_status") === AVAILABLE) return writeSocket(sysPath, fd);
    throw new Failure("host_error", `usbip-host is not ready to export ${device.label}`);
  });
}

/** A write that has timed out may still happen, so its number must never come to mean another socket. */
async function writeSocket(sysPath: string, fd: number): Promise<void> {
  const copy = duplicate(fd);
  try {
    await writeAttribute(sysPath, "usbip_sockfd", String(copy));
  } catch (error) {
    if (error instanceof Failure && error.code === "timeout") shutdown(copy, SHUT_RDWR);
    else closeSync(copy);
    throw error;
  }
  closeSync(copy);
}

/** Cuts the connection, whatever the guest does, and waits for the reset that follows. */
export async function endExport(device: UsbDevice): Promise<void> {
  if (!isExported(device)) return;
  await withPinnedPath(device, (sysPath) => writeAttribute(sysPath, "usbip_sockfd", "-1")).catch((error: unknown) => {
    if (isExported(device)) throw error;
  });
  if (await waitUntil(() => !isExported(device), RESET_TIMEOUT_MS)) return;
  throw new Failure("timeout", `usbip-host does not let go of the connection of ${device.label}`);
}
