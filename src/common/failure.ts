/** Clients branch on these, so a code keeps its name and meaning for good. */
export const FAILURE_CODES = [
  "bad_request",
  "unknown_action",
  "permission_denied",
  "limit_exceeded",
  "not_found",
  "ambiguous",
  "no_rule",
  "not_allowed",
  "protected",
  "in_use",
  "device_gone",
  "unknown_vm",
  "vm_down",
  "vm_not_ready",
  "vm_unresponsive",
  "vm_refused",
  "no_free_port",
  "unsupported",
  "host_error",
  "hook_failed",
  "state_error",
  "config_error",
  "superseded",
  "timeout",
  "internal",
] as const;

export type FailureCode = (typeof FAILURE_CODES)[number];

/** An expected error. Its message is shown to people as it is, so it names the cause and, if there is one, the fix. */
export class Failure extends Error {
  constructor(
    readonly code: FailureCode,
    message: string,
    /** Extra fields for an API reply, such as the candidates of an ambiguous request. */
    readonly details: Readonly<Record<string, unknown>> = {},
  ) {
    super(message);
  }
}

/** A program on the host has the device. Nothing announces when it lets go, so the device waits and is tried again. */
export class InUseByProgram extends Failure {
  constructor(message: string) {
    super("in_use", message);
  }
}

/** A refusal that leaves something behind in the hypervisor each time, so the attach is tried only a few times. */
export class CostlyRefusal extends Failure {
  constructor(message: string) {
    super("vm_refused", message);
  }
}

export function deviceGone({ label }: { label: string }): Failure {
  return new Failure("device_gone", `${label} was unplugged`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function asFailure(error: unknown, fallback: FailureCode = "internal"): Failure {
  return error instanceof Failure ? error : new Failure(fallback, messageOf(error));
}

/** The `code` of a system error, such as "ENOENT". */
export function errnoOf(error: unknown): string | undefined {
  return error instanceof Error ? (error as NodeJS.ErrnoException).code : undefined;
}

/** For work on something that may be missing or out of reach, where the reason does not matter. */
export function orNull<T>(work: () => T): T | null {
  try {
    return work();
  } catch {
    return null;
  }
}

/** Waits for all of the work. If any of it fails, rejects with the first failure's code and every distinct message. */
export async function allOrFailures<T>(work: Promise<T>[]): Promise<T[]> {
  const outcomes = await Promise.allSettled(work);
  const failures = outcomes.flatMap((outcome) => (outcome.status === "rejected" ? asFailure(outcome.reason) : []));
  const [first] = failures;
  if (first) throw new Failure(first.code, [...new Set(failures.map(messageOf))].join("; "));
  return Promise.all(work);
}
