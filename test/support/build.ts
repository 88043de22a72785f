import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("../..", import.meta.url));

/** Builds the commands for this run alone. Tests find them under `inject("dist")`. */
export default function setup(project) {
  const cache = join(root, "node_modules/.cache");
  mkdirSync(cache, { recursive: true });
  const dist = mkdtempSync(join(cache, "dist-"));
  execFileSync(process.execPath, ["--import", "tsx", "scripts/build.ts", "--outdir", dist], {
    cwd: root,
    stdio: "inherit",
  });
  // No test may create files in this machine's /dev or /var/lib.
  process.env.VHOTPLUG_LINK_DIR = join(dist, "links");
  process.env.VHOTPLUG_ACCEPTED_DIR = join(dist, "accepted");
  project.provide("dist", dist);
  return () => rmSync(dist, { recursive: true });
}
