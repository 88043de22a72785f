// Packs the console's page into one module, so that the built daemon needs no files beside it.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { buildSync } from "esbuild";

function bundle(entryPoint: string): string {
  const { outputFiles } = buildSync({
    entryPoints: [entryPoint],
    bundle: true,
    minify: true,
    format: "esm",
    target: ["chrome111", "firefox115", "safari16.4"],
    write: false,
  });
  return outputFiles.map((file) => file.text).join("");
}

/** The source of src/console/assets.generated.js. */
export function bundlePage(root: string): string {
  const page = join(root, "src/console/page");
  const preactLicence = readFileSync(join(root, "node_modules/preact/LICENSE"), "utf8");
  const script = `${bundle(join(page, "main.tsx"))}/* Includes Preact.\n${preactLicence}*/\n`;
  const styles = ["theme", "controls", "layout", "rows"].map((name) => bundle(join(page, `styles/${name}.css`)));
  const assets = [
    ["/", { type: "text/html", text: readFileSync(join(page, "index.html"), "utf8") }],
    ["/icon.svg", { type: "image/svg+xml", text: readFileSync(join(page, "icon.svg"), "utf8") }],
    ["/console.css", { type: "text/css", text: styles.join("") }],
    ["/console.js", { type: "text/javascript", text: script }],
  ];
  return `export const ASSETS = new Map(${JSON.stringify(assets)});\n`;
}
