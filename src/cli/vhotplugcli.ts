import { main } from "./client/main.ts";

void main(process.argv.slice(2)).then((code) => {
  process.exitCode = code;
  // Whatever is left, such as a connection that timed out, must not keep a script waiting.
  process.stdout.write("", () => process.stderr.write("", () => process.exit()));
});

// A reader such as `head` may leave early.
process.stdout.on("error", (error: NodeJS.ErrnoException) => process.exit(error.code === "EPIPE" ? undefined : 1));
