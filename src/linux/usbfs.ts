import koffi, { type LibraryHandle } from "koffi";
import { systemError } from "./libc.ts";

const USBDEVFS_CLAIM_PORT = 0x80045518;
const USBDEVFS_RELEASE_PORT = 0x80045519;

let ioctl: ReturnType<LibraryHandle["func"]> | undefined;

/** No kernel driver binds to an interface on this port of the hub, until the release or the last close of `hubFd`. */
export function claimPort(hubFd: number, port: number): Promise<void> {
  return portRequest(hubFd, USBDEVFS_CLAIM_PORT, port);
}

export function releasePort(hubFd: number, port: number): Promise<void> {
  return portRequest(hubFd, USBDEVFS_RELEASE_PORT, port);
}

/** Off the main thread: it needs the hub's lock, which a slow device on another port can hold for seconds. */
function portRequest(hubFd: number, request: number, port: number): Promise<void> {
  ioctl ??= koffi.load(null).func("int ioctl(int, unsigned long, const unsigned int *)");
  const call = ioctl.async;
  return new Promise((resolve, reject) => {
    call(hubFd, request, [port], (error: unknown, result: number) => {
      if (error || result === -1) reject(error ?? systemError("ioctl", koffi.errno()));
      else resolve();
    });
  });
}
