// Packs the modules of `vhotplug` into two bundles, which src/cli/launcher.ts loads. `main` has what nearly every daemon
// needs, and is compiled ahead. `extras` has the other commands, back ends and services, and costs nothing until used.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import { type BuildOptions, build, type Metafile, type Plugin, transform } from "esbuild";
import { dependencies } from "../package.json";
import { BUILD_FILE, BUNDLES, type Bundle, sourceOf } from "../src/cli/bundles.ts";
import { ROOT } from "./generate.ts";

const ENTRY = "src/cli/vhotplug.ts";
/** These and their static imports make up `main`. */
const MAIN_MODULES = [
  ENTRY,
  "src/cli/commands/daemon.ts",
  "src/config/parse/json.ts",
  "src/vmm/hypervisors/qemu/backend.ts",
];
/** V8 compares only the length of the source with that of its cache. */
const EDIT_NOTICE = "// If you edit this file, delete the .cache file in this folder.\n";

/** Leaves out the schema's descriptions, which the program does not read, and spells each repeated part once. */
const compactSchema: Plugin = {
  name: "compact-schema",
  setup: (bundler) =>
    bundler.onLoad({ filter: /\.schema\.json$/ }, ({ path }) => {
      const names = new Map<string, string>();
      const spell = (value: unknown): string => {
        if (typeof value !== "object" || value === null || Array.isArray(value)) return JSON.stringify(value);
        const entries = Object.entries(value).filter(
          ([key, item]) => key !== "description" || typeof item !== "string",
        );
        const literal = `{${entries.map(([key, item]) => `${JSON.stringify(key)}:${spell(item)}`).join()}}`;
        const name = names.get(literal) ?? `shape${names.size}`;
        names.set(literal, name);
        return name;
      };
      const root = spell(JSON.parse(readFileSync(path, "utf8")));
      const constants = [...names].map(([literal, name]) => `${name}=${literal}`);
      return { contents: `export default (() => { const ${constants.join()}; return ${root}; })();` };
    }),
};

/** The parser's formatter is not used, but fills a table of a thousand strings when it is loaded. */
const withoutFormatter: Plugin = {
  name: "without-formatter",
  setup: (bundler) =>
    bundler.onResolve({ filter: /^\.\/string-intern$/ }, ({ path, resolveDir }) => ({
      path: join(resolveDir, `${path}.js`),
      sideEffects: false,
    })),
};

/** Says for each module which bundle it is in. */
function assignModules(inputs: Metafile["inputs"]): Map<string, Bundle> {
  const main = new Set(MAIN_MODULES);
  for (const module of main) {
    for (const { path, kind } of inputs[module]?.imports ?? []) if (kind !== "dynamic-import") main.add(path);
  }
  return new Map(Object.keys(inputs).map((module) => [module, main.has(module) ? "main" : "extras"]));
}

function leaveOutOthers(bundle: Bundle, homes: Map<string, Bundle>): Plugin {
  return {
    name: "other-bundle",
    setup: (bundler) =>
      bundler.onResolve({ filter: /^\./ }, ({ path, resolveDir }) => {
        const module = relative(ROOT, resolve(resolveDir, path));
        const home = homes.get(module) ?? bundle;
        return home === bundle ? undefined : { path: `${home}:${module}`, external: true };
      }),
  };
}

export async function bundleDaemon(outdir: string, common: BuildOptions, licences: string): Promise<void> {
  const options = { ...common, absWorkingDir: ROOT, write: false } as const;
  const { inputs } = (await build({ ...options, entryPoints: [ENTRY], metafile: true })).metafile;
  const homes = assignModules(inputs);
  const importedAcross = Object.entries(inputs).flatMap(([importer, { imports }]) =>
    imports.flatMap(({ path }) => (homes.get(path) === homes.get(importer) ? [] : path)),
  );

  const sources = new Map<Bundle, string>();
  for (const bundle of BUNDLES) {
    const offered = [...new Set([ENTRY, ...importedAcross])].filter((module) => homes.get(module) === bundle);
    const contents = `return {${offered.map((module) => `"${module}": () => require("./${module}")`).join()}}`;
    const { outputFiles } = await build({
      ...options,
      stdin: { contents, resolveDir: ROOT },
      plugins: [leaveOutOthers(bundle, homes), compactSchema, withoutFormatter],
    });
    // V8 keeps the source in memory. As a separate step this shortens only local names, so stack traces stay readable.
    const { code } = await transform(outputFiles[0]?.text ?? "", {
      minify: true,
      lineLimit: 200,
      target: common.target,
    });
    const source = `${EDIT_NOTICE}(function (require) {"use strict";\n${code}})\n${bundle === "main" ? licences : ""}`;
    sources.set(bundle, source);
  }

  const hash = createHash("sha256")
    .update([...sources.values()].join())
    .digest("hex")
    .slice(0, 16);
  mkdirSync(join(outdir, "lib"), { recursive: true });
  for (const [bundle, source] of sources) writeFileSync(join(outdir, sourceOf(bundle)), `${source}// ${hash}\n`);
  writeFileSync(join(outdir, BUILD_FILE), `${hash}\n${JSON.stringify(dependencies)}\n`);

  const outfile = join(outdir, "compile.cjs");
  await build({ ...common, entryPoints: [join(ROOT, "scripts/compile-ahead.ts")], outfile });
  // The fixed seed makes the build reproducible.
  execFileSync(process.execPath, ["--random-seed=1", outfile]);
}
