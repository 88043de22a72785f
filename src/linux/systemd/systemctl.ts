import { Failure } from "../../common/failure.ts";

/** Longer than the 90 s that systemd gives a service to stop. */
const TIMEOUT_MS = 100_000;

/** Resolves to the program's output. */
export async function systemdTool(program: "systemctl" | "loginctl", ...args: string[]): Promise<string> {
  const { run } = await import("../../common/run.ts");
  const { exitCode, stdout, stderr } = await run(program, args, { timeoutMs: TIMEOUT_MS, env: { TZ: "UTC" } });
  if (exitCode === 0) return stdout;
  throw new Failure("host_error", `"${program} ${args.join(" ")}" failed: ${stderr.trim() || "it did not finish"}`);
}

/** A unit that does not exist is `inactive`. */
export async function showUnit<P extends string>(unit: string, ...names: P[]): Promise<Partial<Record<P, string>>> {
  const lines = (await systemdTool("systemctl", "show", `--property=${names.join()}`, unit)).split("\n");
  return Object.fromEntries(lines.map((line) => line.split(/=(.*)/, 2)));
}
