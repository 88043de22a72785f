// Bundles each command into one CommonJS file, which Node starts faster than a tree of ES modules.
import { chmodSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { build } from "esbuild";
import { generate, ROOT } from "./generate.ts";
import { writeManPages } from "./man-pages.ts";

/** What each command's file starts with. `":"` does nothing in a shell, and nothing in JavaScript. */
const BANNERS = {
  vhotplug: "#!/usr/bin/env node",
  vhotplugcli: `#!/bin/sh\n":" /*\n${readFileSync(join(ROOT, "src/cli/vhotplugcli.sh"), "utf8")}*/;`,
};

const { values } = parseArgs({ options: { outdir: { type: "string" } } });
const outdir = resolve(values.outdir ?? join(ROOT, "dist"));

await generate();
for (const [command, banner] of Object.entries(BANNERS)) {
  const outfile = join(outdir, `${command}.cjs`);
  await build({
    entryPoints: [join(ROOT, "src/cli", `${command}.ts`)],
    outfile,
    bundle: true,
    packages: "external",
    platform: "node",
    target: "node20",
    format: "cjs",
    // Lazy imports become `require`, which spares starting the ES module loader.
    supported: { "dynamic-import": false },
    banner: { js: banner },
    logLevel: "warning",
  });
  chmodSync(outfile, 0o755);
}
writeManPages(join(ROOT, "man"), join(outdir, "man"));
