// The file that runs as `vhotplug`. It loads the bundles that hold the program, and never mixes two releases.
import { existsSync, readFileSync } from "node:fs";
import { Script } from "node:vm";
import { BUNDLES, type Bundle, codeCacheOf, readBuild, sourceOf } from "./bundles.ts";

/** What a bundle offers, by the path of each module's source. */
type Modules = Record<string, () => unknown>;

const build = readBuild(__dirname);

/** Reads the bundle at once, since an upgrade may replace or overwrite it under a running daemon. */
function lazily(bundle: Bundle): () => Modules {
  const filename = `${__dirname}/${sourceOf(bundle)}`;
  const cache = `${__dirname}/${codeCacheOf(bundle, build.hash)}`;
  let source: Buffer | null = readFileSync(filename);
  if (!source.subarray(-64).includes(build.hash))
    throw new Error(`${filename} is of another release; install it again`);
  let modules: Modules | undefined;
  return () => {
    // Without a cache from this very Node, or when V8 rejects it, the source is compiled as usual.
    const cachedData = source && existsSync(cache) ? readFileSync(cache) : undefined;
    modules ??= new Script(`${source}`, { filename, cachedData }).runInThisContext()(load) as Modules;
    source = null;
    return modules;
  };
}

const bundles = new Map<string, () => Modules>(BUNDLES.map((bundle) => [bundle, lazily(bundle)]));
const loadedPackages = new Set<string>();

/** The bundles' `require`. It also takes `BUNDLE:PATH`, for a module of the other bundle. */
function load(id: string): unknown {
  const [name = "", path = ""] = id.split(":");
  const bundle = bundles.get(name);
  if (bundle) return bundle()[path]?.();
  if (name !== "node" && !loadedPackages.has(id) && readBuild(__dirname).dependencies !== build.dependencies) {
    throw new Error(`cannot load ${id}, because vhotplug was upgraded since it started; restart it`);
  }
  loadedPackages.add(id);
  return require(id);
}

load("main:src/cli/vhotplug.ts");
