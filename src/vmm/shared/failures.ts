import { CostlyRefusal, Failure, type FailureCode } from "../../common/failure.ts";

/** The VM cannot take the device now, but would if it were started with "vmm args". */
export class NeedsRestart extends Failure {
  constructor(message: string) {
    super("unsupported", message);
  }
}

/** What a hypervisor says, what that means, and what helps. */
export type KnownRefusal = readonly [said: RegExp, code: FailureCode, fix: string];

export function explainRefusal(message: string, known: readonly KnownRefusal[]): Failure {
  const [, code, fix] = known.find(([said]) => said.test(message)) ?? [];
  if (code) return new Failure(code, `${message}; ${fix}`);
  // QEMU, under libvirt too, never closes the descriptor of such a device, so endless retries would use them up.
  return message.includes("failed to open host usb") ? new CostlyRefusal(message) : new Failure("vm_refused", message);
}

export function noAnswer(vm: string, timeoutMs: number): Failure {
  return new Failure("vm_unresponsive", `${vm} gave no answer in ${timeoutMs / 1000} s`);
}

/** For a `catch` that turns one kind of failure into null, as `list` and `detach` do with `vm_down`. */
export function unless(code: FailureCode): (error: unknown) => null {
  return (error) => {
    if (error instanceof Failure && error.code === code) return null;
    throw error;
  };
}
