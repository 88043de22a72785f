import { type FSWatcher, watch } from "node:fs";
import { join } from "node:path";
import { SerialQueue } from "../../common/serial-queue.ts";
import { waitUntil } from "../../common/wait.ts";
import { isExported } from "../../devices/usb/usbip-stub.ts";
import type { UsbDevice } from "../../model/device.ts";

/** The status changes only after the last step of the reset. */
const AFTER_RESET_MS = 3000;
const POLL_MS = 2000;

/**
 * Calls `lost` once when the device's connection has ended. usbip-host does not announce that, but it resets the
 * device, and since Linux 6.5 the port announces each change of its state. Earlier kernels are polled.
 * The returned function ends the watch.
 */
export function watchLoss(device: UsbDevice, lost: () => void): () => void {
  let watcher: FSWatcher | undefined;
  let timer: NodeJS.Timeout | undefined;
  let closed = false;

  const close = (): void => {
    closed = true;
    watcher?.close();
    clearInterval(timer);
  };
  const isOver = (): boolean => {
    if (closed || isExported(device)) return closed;
    close();
    lost();
    return true;
  };
  const checks = new SerialQueue(async () => void (await waitUntil(isOver, AFTER_RESET_MS)));
  const check = (): Promise<void> => checks.runCoalesced();
  const poll = (): void => {
    timer ??= setInterval(isOver, POLL_MS);
  };

  try {
    watcher = watch(join(device.sysPath, "port/state"), check).on("error", poll);
  } catch {
    poll();
  }
  // A reset may have been under way already.
  setImmediate(check);
  return close;
}
