// Bundles each command into one CommonJS file, which Node starts faster than a tree of ES modules.
import { chmodSync } from "node:fs";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { build } from "esbuild";
import { generate, ROOT } from "./generate.ts";
import { writeManPages } from "./man-pages.ts";

const COMMANDS = ["vhotplug", "vhotplugcli"];

const { values } = parseArgs({ options: { outdir: { type: "string" } } });
const outdir = resolve(values.outdir ?? join(ROOT, "dist"));

await generate();
await build({
  entryPoints: COMMANDS.map((command) => join(ROOT, "src/cli", `${command}.ts`)),
  outdir,
  outExtension: { ".js": ".cjs" },
  bundle: true,
  packages: "external",
  platform: "node",
  target: "node20",
  format: "cjs",
  // Lazy imports become `require`, which spares starting the ES module loader.
  supported: { "dynamic-import": false },
  banner: { js: "#!/usr/bin/env node" },
  logLevel: "warning",
});
for (const command of COMMANDS) chmodSync(join(outdir, `${command}.cjs`), 0o755);
writeManPages(join(ROOT, "man"), join(outdir, "man"));
