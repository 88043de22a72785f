import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { progress } from "../host.ts";

const cacheRoot = resolve(
  process.env.VHOTPLUG_LAB_CACHE || join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "vhotplug-lab"),
);

/** Returns the folder that `build` fills, building it only if this recipe has not been built. */
export async function cached(name: string, recipe: unknown, build: (dir: string) => Promise<void>): Promise<string> {
  const hash = createHash("sha256").update(JSON.stringify(recipe));
  const dir = join(cacheRoot, `${name}-${hash.digest("hex").slice(0, 12)}`);
  const stamp = join(dir, "complete");
  if (existsSync(stamp)) return dir;

  progress(`${name}: not cached yet, preparing ${dir}`);
  mkdirSync(cacheRoot, { recursive: true });
  const unlock = await lock(`${dir}.lock`);
  try {
    if (existsSync(stamp)) return dir;
    const started = Date.now();
    rmSync(dir, { recursive: true, force: true });
    mkdirSync(dir);
    await build(dir);
    writeFileSync(stamp, "");
    progress(`${name}: built in ${Math.round((Date.now() - started) / 1000)} s`);
    return dir;
  } finally {
    unlock();
  }
}

// The lock lasts as long as our end of the pipe, so a killed builder cannot leave it held.
async function lock(path: string): Promise<() => void> {
  const holder = spawn("flock", [path, "sh", "-c", "echo; exec cat"], {
    stdio: ["pipe", "pipe", "inherit"],
  });
  await once(holder.stdout, "readable");
  if (!holder.stdout.read()) throw new Error(`Cannot lock ${path}`);
  return () => holder.stdin.end();
}
