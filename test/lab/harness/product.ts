import { cpSync, existsSync, mkdirSync, realpathSync } from "node:fs";
import { join, resolve } from "node:path";
import { repoRoot, runOnHost } from "./host.ts";
import type { Shares } from "./image/hardware.ts";
import { makeTempDir } from "./qemu.ts";

/** Builds a private copy of the product, which later edits to the tree do not disturb. */
export async function stageProduct(): Promise<Shares> {
  const temp = makeTempDir();
  const product = join(temp, "product");
  const noPeer = join(temp, "peer");
  mkdirSync(join(product, "node_modules"), { recursive: true });
  mkdirSync(noPeer);

  const dist = join(product, "dist");
  const { VHOTPLUG_LAB_DIST: prebuilt, VHOTPLUG_LAB_PEER: peer } = process.env;
  if (prebuilt) {
    cpSync(prebuilt, dist, { recursive: true });
  } else {
    const build = ["npx", "tsx", "scripts/build.ts", "--outdir", dist];
    await runOnHost(build, { cwd: repoRoot });
  }
  for (const name of ["package.json", "schemas", "examples", "systemd"]) {
    const source = join(repoRoot, name);
    if (!existsSync(source)) continue;
    cpSync(source, join(product, name), { recursive: true });
  }
  return {
    product,
    modules: realpathSync(join(repoRoot, "node_modules")),
    repo: repoRoot,
    peer: peer ? resolve(peer) : noPeer,
  };
}

const mount = (tag: keyof Shares, path: string, cache: string) =>
  `mount -t 9p --mkdir -o ro,msize=512000,cache=${cache} ${tag} ${path}`;

/** Puts the shares in place inside the lab. */
export const installProduct = `
  ${mount("product", "/opt/vhotplug", "loose")}
  ${mount("modules", "/opt/vhotplug/node_modules", "loose")}
  ${mount("repo", "/opt/repo", "mmap")}
  ${mount("peer", "/opt/peer", "loose")}
  for name in vhotplug vhotplugcli; do
    printf '#!/bin/sh\\nexec node /opt/vhotplug/dist/%s.cjs "$@"\\n' $name > /usr/local/bin/$name
  done
  chmod 755 /usr/local/bin/vhotplug*`;
