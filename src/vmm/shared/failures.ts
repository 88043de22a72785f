import { CostlyRefusal, Failure } from "../../common/failure.ts";

/** The VM cannot take the device now, but would if it were started with "vmm args". */
export class NeedsRestart extends Failure {
  constructor(message: string) {
    super("unsupported", message);
  }
}

/**
 * The failure for a refusal whose fix is not known. QEMU, under libvirt too, never closes the descriptor of a USB
 * device that it fails to open, so endless retries would use up its descriptors.
 */
export function unexplainedRefusal(message: string): Failure {
  return message.includes("failed to open host usb") ? new CostlyRefusal(message) : new Failure("vm_refused", message);
}

/** For `list`, which answers null where other calls fail with `vm_down`, and `detach`, which is then done. */
export function unlessDown(error: unknown): null {
  if (error instanceof Failure && error.code === "vm_down") return null;
  throw error;
}
