import { errnoOf, Failure } from "../common/failure.ts";
import { printable } from "../common/text.ts";
import { daemonProgram } from "./daemon-program.ts";

/** Output to a pipe is written in the background, and must not be cut short. */
function exit(exitCode: number): void {
  process.stdout.write("", () => process.stderr.write("", () => process.exit(exitCode)));
}

// A reader such as `head` may leave early.
process.stdout.on("error", (error) => process.exit(errnoOf(error) === "EPIPE" ? 0 : 1));

daemonProgram(exit)
  .parseAsync()
  .catch((error: unknown) => {
    if (!(error instanceof Failure)) throw error;
    for (const line of error.message.split("\n")) process.stderr.write(`${printable(line)}\n`);
    exit(1);
  });
