// Builds the two commands as CommonJS, which Node starts faster than a tree of ES modules.
import { chmodSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { type BuildOptions, build } from "esbuild";
import { bundleDaemon } from "./bundle-daemon.ts";
import { generate, ROOT } from "./generate.ts";
import { writeManPages } from "./man-pages.ts";

/** Loading the files of these one by one would slow every start. */
const BUNDLED_PACKAGES = [
  { name: "jsonc-parser", entry: "lib/esm/main.js", licence: "LICENSE.md" },
  { name: "@exodus/bytes", entry: "", licence: "LICENSE" },
];

const inPackage = (name: string, file: string): string => join(ROOT, "node_modules", name, file);

const LICENCES = BUNDLED_PACKAGES.map(
  ({ name, licence }) => `/* Includes ${name}.\n${readFileSync(inPackage(name, licence), "utf8")}*/\n`,
).join("");

const OPTIONS: BuildOptions = {
  bundle: true,
  packages: "external",
  alias: Object.fromEntries(BUNDLED_PACKAGES.map(({ name, entry }) => [name, inPackage(name, entry)])),
  platform: "node",
  target: "node20",
  format: "cjs",
  // Lazy imports become `require`, which spares starting the ES module loader.
  supported: { "dynamic-import": false },
  logLevel: "warning",
};

/** `banner` is what the command's file starts with. `":"` does nothing in a shell, and nothing in JavaScript. */
const COMMANDS = {
  vhotplug: { entry: "launcher.ts", banner: "#!/usr/bin/env node" },
  vhotplugcli: {
    entry: "vhotplugcli.ts",
    banner: `#!/bin/sh\n":" /*\n${readFileSync(join(ROOT, "src/cli/vhotplugcli.sh"), "utf8")}*/;`,
  },
};

const { values } = parseArgs({ options: { outdir: { type: "string" } } });
const outdir = resolve(values.outdir ?? join(ROOT, "dist"));

await generate();
await bundleDaemon(outdir, OPTIONS, LICENCES);
for (const [command, { entry, banner }] of Object.entries(COMMANDS)) {
  const outfile = join(outdir, `${command}.cjs`);
  await build({ ...OPTIONS, entryPoints: [join(ROOT, "src/cli", entry)], outfile, banner: { js: banner } });
  chmodSync(outfile, 0o755);
}
// A program of its own, which starts sooner and takes less memory than one with the daemon's code.
await build({
  ...OPTIONS,
  entryPoints: [join(ROOT, "src/remote/relay/main.ts")],
  outfile: join(outdir, "lib/relay.cjs"),
});
writeManPages(join(ROOT, "man"), join(outdir, "man"));
