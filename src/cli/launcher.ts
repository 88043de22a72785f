// The file that runs as `vhotplug`. It loads the bundles that hold the program.
import { closeSync, existsSync, openSync, readFileSync } from "node:fs";
import { Script } from "node:vm";
import { BUNDLES, type Bundle, codeCacheOf, sourceOf } from "./bundles.ts";

/** What a bundle offers, by the path of each module's source. */
type Modules = Record<string, () => unknown>;

/** Opens the bundle at once, so that an upgrade under a running daemon cannot mix two releases. */
function lazily(bundle: Bundle): () => Modules {
  const filename = `${__dirname}/${sourceOf(bundle)}`;
  const cache = `${__dirname}/${codeCacheOf(bundle)}`;
  const fd = openSync(filename, "r");
  let modules: Modules | undefined;
  const evaluate = (): Modules => {
    const source = readFileSync(fd, "utf8");
    closeSync(fd);
    // Without a cache from this very Node, or when V8 rejects it, the source is compiled as usual.
    const cachedData = existsSync(cache) ? readFileSync(cache) : undefined;
    return new Script(source, { filename, cachedData }).runInThisContext()(load) as Modules;
  };
  return () => {
    modules ??= evaluate();
    return modules;
  };
}

const bundles = new Map<string, () => Modules>(BUNDLES.map((bundle) => [bundle, lazily(bundle)]));

/** The bundles' `require`. It also takes `BUNDLE:PATH`, for a module of the other bundle. */
function load(id: string): unknown {
  const [name = "", path = ""] = id.split(":");
  const bundle = bundles.get(name);
  return bundle ? bundle()[path]?.() : require(id);
}

load("main:src/cli/vhotplug.ts");
