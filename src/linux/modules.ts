// Kernel modules, through modprobe and modinfo.
import { existsSync } from "node:fs";
import { basename } from "node:path";
import { Failure, type FailureCode, messageOf } from "../common/failure.ts";
import type { GeneralConfig } from "../model/config.ts";

const LOAD_TIMEOUT_MS = 30_000;
const QUERY_TIMEOUT_MS = 10_000;

export type ModuleTools = Pick<GeneralConfig, "modprobe" | "modinfo">;

/** Loads `module` unless its driver has its `folder` in sysfs. */
export async function requireDriver(
  folder: string,
  module: string,
  modprobe: string,
  code: FailureCode,
): Promise<void> {
  if (existsSync(folder)) return;
  const { run } = await import("../common/run.ts");
  const said = await run(modprobe, [module], { timeoutMs: LOAD_TIMEOUT_MS }).then(
    ({ stderr }) => stderr.trim(),
    messageOf,
  );
  if (existsSync(folder)) return;
  const fact = `the ${basename(folder)} driver is not loaded, and "${modprobe} ${module}" did not load it`;
  const fix = `load the ${module} module at boot, or correct general.modprobe`;
  throw new Failure(code, `${fact}${said && ` (${said})`}; ${fix}`);
}

export async function findModuleFiles(
  aliases: readonly string[],
  { modprobe, modinfo }: ModuleTools,
): Promise<string[]> {
  const modules = new Set<string>();
  for (const alias of aliases) {
    for (const name of await outputLines(modprobe, ["-R", alias])) modules.add(name);
  }
  const paths = await Promise.all([...modules].map((name) => outputLines(modinfo, ["-n", name])));
  return [...new Set(paths.flat())];
}

async function outputLines(program: string, args: readonly string[]): Promise<string[]> {
  const { run } = await import("../common/run.ts");
  const { exitCode, stdout } = await run(program, args, { timeoutMs: QUERY_TIMEOUT_MS });
  if (exitCode === null) throw new Error(`${program} ${args.join(" ")} did not finish`);
  // Both programs fail for what they do not know.
  return exitCode === 0 ? stdout.split("\n").filter(Boolean) : [];
}
