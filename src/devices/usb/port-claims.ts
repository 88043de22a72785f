import { close, closeSync, constants, open } from "node:fs";
import { dirname } from "node:path";
import { promisify } from "node:util";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { KeyedQueues } from "../../common/serial-queue.ts";
import { ioctlInThread } from "../../linux/libc.ts";
import { requireAttribute, withPinnedPath } from "../../linux/sysfs.ts";
import { dropStoredFd, storeFd, takeStoredFds } from "../../linux/systemd/notify.ts";
import type { UsbDevice } from "../../model/device.ts";
import { usbNode } from "./reader.ts";

const STORE_PREFIX = "port-of-";
/** Both need the hub's lock, which a slow device on another port can hold for seconds. */
const USBDEVFS_CLAIM_PORT = 0x80045518;
const USBDEVFS_RELEASE_PORT = 0x80045519;

/** Ports on which the kernel binds no driver, each claimed for the sake of one device. */
export class PortClaims {
  /** An open hub by `Device.id`. */
  private readonly hubs = new Map<string, number>();
  /** One queue for each port, so that the claim for an unplugged device ends before the next one is made. */
  private readonly queues = new KeyedQueues();

  constructor(private readonly log: Log) {
    for (const { name, fd } of takeStoredFds(STORE_PREFIX)) this.hubs.set(name.slice(STORE_PREFIX.length), fd);
  }

  deviceIds(): string[] {
    return [...this.hubs.keys()];
  }

  has(deviceId: string): boolean {
    return this.hubs.has(deviceId);
  }

  claim(device: UsbDevice): Promise<void> {
    return this.runOnPort(device.id, async () => {
      if (this.hubs.has(device.id)) return;
      await this.freeOthers(device.id);
      const fd = await withPinnedPath(device, (sysPath) => openClaimedHub(device, sysPath));
      this.hubs.set(device.id, fd);
      this.tellServiceManager(() => storeFd(STORE_PREFIX + device.id, fd));
    });
  }

  /** Ends this device's own claim, if it has one. Never rejects. */
  free(deviceId: string): Promise<void> {
    return this.runOnPort(deviceId, () => this.freeNow(deviceId));
  }

  /** Ends the claims that earlier devices left on the port of this one, which must be present. */
  freePredecessors(device: UsbDevice): Promise<void> {
    return this.runOnPort(device.id, () => this.freeOthers(device.id));
  }

  /** The service manager's copies keep the ports claimed. */
  close(): void {
    for (const fd of this.hubs.values()) closeSync(fd);
    this.hubs.clear();
  }

  private async freeOthers(deviceId: string): Promise<void> {
    const { chain, inode } = parseId(deviceId);
    for (const other of this.deviceIds()) {
      // Inode numbers only grow, so a late call for an unplugged device cannot end its successor's claim.
      if (parseId(other).chain === chain && parseId(other).inode < inode) await this.freeNow(other);
    }
  }

  private async freeNow(deviceId: string): Promise<void> {
    const fd = this.hubs.get(deviceId);
    if (fd === undefined) return;
    this.hubs.delete(deviceId);
    // Closing is not enough while the service manager has a copy. It fails only where the hub has lost the claim.
    await ioctlInThread(fd, USBDEVFS_RELEASE_PORT, Uint32Array.of(parseId(deviceId).port)).catch(() => {});
    this.tellServiceManager(() => dropStoredFd(STORE_PREFIX + deviceId));
    close(fd, () => {});
  }

  private runOnPort(deviceId: string, work: () => Promise<void>): Promise<void> {
    return this.queues.of(parseId(deviceId).chain).run(work);
  }

  private tellServiceManager(send: () => void): void {
    try {
      send();
    } catch (error) {
      this.log.warn(`Cannot have systemd keep USB port claims across a restart: ${messageOf(error)}`);
    }
  }
}

/** A claim that systemd kept across a restart comes with nothing but the id, such as `usb-1-2_3-40123`. */
function parseId(deviceId: string): { chain: string; port: number; inode: number } {
  const [, chain = "", port, inode] = /^(.*[-_](\d+))-(\d+)$/.exec(deviceId) ?? [];
  return { chain, port: Number(port), inode: Number(inode) };
}

async function openClaimedHub(device: UsbDevice, sysPath: string): Promise<number> {
  const hub = usbNode(device.bus, Number(requireAttribute(dirname(device.sysPath), "devnum")));
  let fd: number | undefined;
  try {
    fd = await promisify(open)(hub, constants.O_RDWR);
    await ioctlInThread(fd, USBDEVFS_CLAIM_PORT, Uint32Array.of(parseId(device.id).port));
    // Fails once the device is gone, in which case the hub's number may have been another's.
    requireAttribute(sysPath, "devnum");
    return fd;
  } catch (error) {
    if (fd !== undefined) close(fd, () => {});
    const cause = errnoOf(error) === "EBUSY" ? "another program has claimed it" : messageOf(error);
    throw new Failure("host_error", `cannot keep host drivers off port ${device.sysName}: ${cause}`);
  }
}
