import koffi, { type LibraryHandle } from "koffi";
import { Failure, messageOf } from "../../common/failure.ts";

/** It brings libusb along. The daemon loads it too, so that a missing library is reported before a VM is touched. */
export function loadUsbredirhost(): LibraryHandle {
  try {
    return koffi.load(process.env.VHOTPLUG_LIBUSBREDIRHOST || "libusbredirhost.so.1");
  } catch (error) {
    const fix = "install usbredir (libusbredirhost1 on Debian)";
    throw new Failure("unsupported", `this machine cannot send devices: ${messageOf(error)}; ${fix}`);
  }
}
