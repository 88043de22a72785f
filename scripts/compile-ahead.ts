// Becomes dist/compile.cjs, which writes the code cache for the Node that runs it. The build and the installation run it.
import { readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setFlagsFromString } from "node:v8";
import { Script } from "node:vm";
import { codeCacheOf, readBuild, sourceOf } from "../src/cli/bundles.ts";

const lib = join(__dirname, "lib");
for (const name of readdirSync(lib)) if (name.endsWith(".cache")) rmSync(join(lib, name));

const source = readFileSync(join(__dirname, sourceOf("main")), "utf8");
// Otherwise V8 compiles a function only at its first call.
setFlagsFromString("--no-lazy");
const script = new Script(source, { filename: sourceOf("main") });
setFlagsFromString("--lazy");
// V8 does not check a cache's contents, so none may be left half written.
const draft = join(lib, "draft.cache");
writeFileSync(draft, script.createCachedData(), { flush: true });
renameSync(draft, join(__dirname, codeCacheOf("main", readBuild(__dirname).hash)));
