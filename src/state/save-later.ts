// A full disk must not undo what has happened already, so such a change is written again until there is room.
import { Failure, messageOf } from "../common/failure.ts";

const RETRY_MS = 1000;

/** A write that changed nothing. `saveLater` lets the change count anyway, and writes it once that is possible. */
export class WriteFailure extends Failure {
  constructor(
    path: string,
    cause: unknown,
    readonly saveLater: () => void,
  ) {
    super("state_error", `cannot write ${path}: ${messageOf(cause)}`);
  }
}

/** For a change that holds even if this throws. */
export function writeEventually(write: () => void): void {
  try {
    write();
  } catch (error) {
    if (error instanceof WriteFailure) error.saveLater();
    throw error;
  }
}

const waiting = new Set<() => void>();
let timer: NodeJS.Timeout | undefined;

export function retryUntilSaved(write: () => void): void {
  waiting.add(write);
  timer ??= setTimeout(retryWrites, RETRY_MS).unref();
}

/** The daemon also calls this before it ends. */
export function retryWrites(): void {
  clearTimeout(timer);
  timer = undefined;
  for (const write of waiting) {
    try {
      write();
      waiting.delete(write);
    } catch {
      retryUntilSaved(write);
    }
  }
}
