// Runs a program as root would in a shell. A child cannot leave the unit's sandbox, so systemd starts it instead.
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import { Failure, orNull } from "../../common/failure.ts";
import { findProgram, MAX_OUTPUT, type RunOptions, type RunResult, run } from "../../common/run.ts";
import { waitUntil } from "../../common/wait.ts";

/** How much longer than the program systemd itself may take. */
const SYSTEMD_MS = 10_000;

/** Follows the program's own output, since what it leaves running may keep the pipes open for good. */
const END = "vhotplug: end of output";

/**
 * Leaves the outcome in the folder `$0`, since systemd-run's own `--pipe` and `--wait` need D-Bus, which starts after the
 * daemon. The pipes are read in the unit and to their end, so that no writer is blocked or killed once the daemon has
 * stopped looking. systemd sends the signal at the timeout, and when the daemon stops.
 */
const WRAPPER = [
  `trap 'kill -KILL 0' TERM; mkfifo "$0/1" "$0/2" || exit;`,
  `keep() { (trap '' XFSZ; ulimit -f ${MAX_OUTPUT / 512}; exec cat >"$1" 2>/dev/null) || exec cat >/dev/null; };`,
  `keep "$0/stdout" <"$0/1" & keep "$0/stderr" <"$0/2" & exec 3>"$0/1" 4>"$0/2";`,
  `"$@" >&3 2>&4 3>&- 4>&- & wait $!; echo $? >"$0/status"; echo '${END}' >&3; echo '${END}' >&4`,
].join(" ");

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
  const read = (name: string): Buffer => orNull(() => readFileSync(join(folder, name))) ?? Buffer.alloc(0);
  const isWhole = (output: Buffer): boolean => output.length >= MAX_OUTPUT || output.includes(END);
  const output = (name: string): string => String(read(name)).split(END)[0] as string;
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
    const status = String(read("status"));
    const timedOut = !status && performance.now() - began >= timeoutMs;
    if (!status && !timedOut) throw new Failure("host_error", `systemd did not run ${program}: ${stderr.trim()}`);
    if (status) await waitUntil(() => isWhole(read("stdout")) && isWhole(read("stderr")), SYSTEMD_MS);
    return { exitCode: status ? Number(status) : null, timedOut, stdout: output("stdout"), stderr: output("stderr") };
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
