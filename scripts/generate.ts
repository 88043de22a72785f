// Turns each schema.ts into its published JSON Schemas and into validators that need no compiling at run time,
// the console's page into a module, and what the NixOS module must know of each hypervisor into JSON.
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Ajv, type Options } from "ajv";
import standaloneCode from "ajv/dist/standalone/index.js";
import { buildSync } from "esbuild";
import { HYPERVISORS } from "../src/vmm/registry.ts";
import { bundlePage } from "./bundle-page.ts";

export const ROOT: string = fileURLToPath(new URL("..", import.meta.url));

const SCHEMA_FOLDERS = ["src/api/protocol", "src/config/schema", "src/cli/offline", "src/remote"];

interface SchemaModule {
  /** By name: each becomes schemas/NAME.schema.json. */
  published: Record<string, object>;
  /** By function name: each becomes an export of validators.generated.js beside the schema. */
  validators: Record<string, object>;
  ajvOptions?: Options;
}

/** Never leaves a half-written file for a test run or build that is reading it. */
export function writeIfChanged(path: string, text: string): void {
  if (existsSync(path) && readFileSync(path, "utf8") === text) return;
  writeFileSync(`${path}.${process.pid}`, text);
  renameSync(`${path}.${process.pid}`, path);
}

function compileValidators({ validators, ajvOptions }: SchemaModule): string {
  const ajv = new Ajv({ allErrors: true, ...ajvOptions, code: { source: true, esm: true } });
  for (const [name, schema] of Object.entries(validators)) ajv.addSchema(schema, name);
  const code = standaloneCode(ajv, Object.fromEntries(Object.keys(validators).map((name) => [name, name])));
  // Nothing reads an error's `schemaPath`, and the daemon would keep a thousand of them in memory.
  const contents = code.replace(/schemaPath:"[^"]*",/g, "");
  // Bundling folds in the few run-time helpers of ajv, which its output would otherwise `require`.
  const { outputFiles } = buildSync({
    stdin: { contents, resolveDir: ROOT },
    bundle: true,
    format: "esm",
    write: false,
  });
  return outputFiles.map((file) => file.text).join("");
}

/** Committed, because Nix reads it before anything is built. */
function writeNixData(): void {
  const entries = HYPERVISORS.map(({ type, pciHandover, nixPackages = [] }) => [type, { pciHandover, nixPackages }]);
  mkdirSync(join(ROOT, "nix"), { recursive: true });
  writeIfChanged(join(ROOT, "nix/hypervisors.json"), `${JSON.stringify(Object.fromEntries(entries), null, 2)}\n`);
}

export async function generate(): Promise<void> {
  for (const folder of SCHEMA_FOLDERS) {
    const source = join(ROOT, folder, "schema.ts");
    const module = (await import(source)) as SchemaModule;
    for (const [name, schema] of Object.entries(module.published)) {
      writeIfChanged(join(ROOT, "schemas", `${name}.schema.json`), `${JSON.stringify(schema, null, 2)}\n`);
    }
    writeIfChanged(join(ROOT, folder, "validators.generated.js"), compileValidators(module));
  }
  writeIfChanged(join(ROOT, "src/console/assets.generated.js"), bundlePage(ROOT));
  writeNixData();
}
