// Runs a program as root would in a shell. A child cannot leave the unit's sandbox, so systemd starts it instead.
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import { Failure, orNull } from "../../common/failure.ts";
import { findProgram, type RunOptions, type RunResult, run } from "../../common/run.ts";

/** How much longer than the program systemd itself may take. */
const SYSTEMD_MS = 10_000;

/**
 * Leaves the outcome in the folder `$0`, since systemd-run's own `--pipe` and `--wait` need D-Bus, which starts after the
 * daemon. systemd sends the signal at the timeout, and when the daemon stops.
 */
const WRAPPER = `trap 'kill -KILL 0' TERM; "$@" >>"$0/stdout" 2>>"$0/stderr" & wait $!; echo $? >"$0/status"`;

/**
 * Like `run`, which it is where the daemon has no sandbox. Otherwise the program gets only PATH from the daemon's
 * environment, and what it leaves in the background outlives the daemon.
 */
export async function runUnconfined(program: string, args: readonly string[], options: RunOptions): Promise<RunResult> {
  const { VHOTPLUG_SANDBOXED, RUNTIME_DIRECTORY = "", PATH } = process.env;
  const path = VHOTPLUG_SANDBOXED && process.geteuid?.() === 0 && findProgram(program);
  if (!path) return run(program, args, options);
  const { timeoutMs, env } = options;
  const folder = mkdtempSync(join(RUNTIME_DIRECTORY.split(":")[0] || "/run", "vhotplug-run-"));
  const read = (name: string): string => orNull(() => readFileSync(join(folder, name), "utf8")) ?? "";
  const properties = ["Type=oneshot", "User=root", "DefaultDependencies=no", "KillMode=process", "IgnoreSIGPIPE=no"];
  const words = [
    ...["--quiet", "--collect", `--unit=${basename(folder)}`, `--description=${program} for vhotplug`],
    ...[...properties, `TimeoutStartSec=${Math.ceil(timeoutMs)}ms`].map((property) => `--property=${property}`),
    ...Object.entries({ PATH, LC_ALL: "C", ...env }).map(([name, value]) => `--setenv=${name}=${value}`),
    // systemd would expand variables in these.
    ...["/bin/sh", "-c", WRAPPER, folder, path, ...args].map((word) => word.split("$").join("$$")),
  ];
  try {
    const began = performance.now();
    const { stderr } = await run("systemd-run", words, { timeoutMs: timeoutMs + SYSTEMD_MS });
    const status = read("status");
    const timedOut = !status && performance.now() - began >= timeoutMs;
    if (!status && !timedOut) throw new Failure("host_error", `systemd did not run ${program}: ${stderr.trim()}`);
    return { exitCode: status ? Number(status) : null, timedOut, stdout: read("stdout"), stderr: read("stderr") };
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
