import { CostlyRefusal, Failure } from "../../common/failure.ts";

/**
 * The failure for a refusal whose fix is not known. QEMU, under libvirt too, never closes the descriptor of a USB
 * device that it fails to open, so endless retries would use up its descriptors.
 */
export function unexplainedRefusal(message: string): Failure {
  return message.includes("failed to open host usb") ? new CostlyRefusal(message) : new Failure("vm_refused", message);
}
