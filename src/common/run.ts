import { spawn } from "node:child_process";
import { accessSync, constants, statSync } from "node:fs";
import { delimiter, join } from "node:path";
import { Failure, orNull } from "./failure.ts";

/** How much is kept of each of a program's two outputs. */
export const MAX_OUTPUT = 1 << 20;
/** How long to wait for the last output of a program whose own children keep its pipes open. */
const DRAIN_MS = 100;

export interface RunOptions {
  timeoutMs: number;
  env?: Readonly<Record<string, string>>;
}

export interface RunResult {
  /** Null when a signal ended it. */
  exitCode: number | null;
  timedOut: boolean;
  stdout: string;
  stderr: string;
}

/**
 * Runs a program without a shell, in the C locale. On timeout it is killed with everything it started.
 * Rejects only when the program cannot be started.
 */
export function run(program: string, args: readonly string[], options: RunOptions): Promise<RunResult> {
  return new Promise((resolve, reject) => {
    const child = spawn(program, args, { env: { ...process.env, LC_ALL: "C", ...options.env }, detached: true });
    child.on("error", (error: NodeJS.ErrnoException) => {
      const cause = error.code === "ENOENT" ? "it is not installed, or not on PATH" : error.message;
      reject(new Failure("host_error", `cannot run ${program}: ${cause}`));
    });
    // It did not start, perhaps because no file descriptors were left. The `error` event follows.
    if (child.pid === undefined) return;
    const { pid } = child;
    const result: RunResult = { exitCode: null, timedOut: false, stdout: "", stderr: "" };
    for (const name of ["stdout", "stderr"] as const) {
      child[name].setEncoding("utf8").on("data", (text: string) => {
        if (result[name].length < MAX_OUTPUT) result[name] += text;
      });
    }
    child.stdin.on("error", () => {}).end();

    const finish = (): void => {
      clearTimeout(timer);
      resolve({ ...result });
    };
    let timer = setTimeout(() => {
      result.timedOut = true;
      // It may have ended by itself in the meantime.
      orNull(() => process.kill(-pid, "SIGKILL"));
      timer = setTimeout(finish, DRAIN_MS);
    }, options.timeoutMs);

    child.on("exit", (exitCode) => {
      result.exitCode = exitCode;
      clearTimeout(timer);
      // The immediate lets pending output be read first when the event loop ran late.
      timer = setTimeout(() => setImmediate(finish), DRAIN_MS);
    });
    child.on("close", finish);
  });
}

/** Where a program would be started from, or null. */
export function findProgram(program: string): string | null {
  const path = process.env.PATH ?? "";
  const places = program.includes("/") ? [program] : path.split(delimiter).map((folder) => join(folder, program));
  return places.find((place) => canAccess(place, constants.X_OK) && statSync(place).isFile()) ?? null;
}

export function canAccess(path: string, mode: number): boolean {
  return orNull(() => accessSync(path, mode)) !== null;
}
