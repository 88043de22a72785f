import { chmodSync, cpSync, existsSync, mkdirSync, realpathSync } from "node:fs";
import { join, resolve } from "node:path";
import { repoRoot, runOnHost } from "./host.ts";
import type { Shares } from "./image/hardware.ts";
import { makeTempDir } from "./qemu.ts";

export const nodeModules = join(repoRoot, "node_modules");

/** Puts a private copy of the product into a folder, where later edits to the tree do not disturb it. */
export async function buildProduct(dir: string): Promise<void> {
  const dist = join(dir, "dist");
  const prebuilt = process.env.VHOTPLUG_LAB_DIST;
  if (prebuilt) cpSync(prebuilt, dist, { recursive: true });
  else await runOnHost([process.execPath, "--import=tsx", "scripts/build.ts", "--outdir", dist], { cwd: repoRoot });
  for (const name of ["package.json", "schemas", "examples", "systemd", "packaging"]) {
    if (existsSync(join(repoRoot, name))) cpSync(join(repoRoot, name), join(dir, name), { recursive: true });
  }
}

export async function stageProduct(): Promise<Shares> {
  const product = makeTempDir();
  await buildProduct(product);
  mkdirSync(join(product, "node_modules"));
  // The lab's unprivileged users run it too.
  chmodSync(product, 0o755);
  const peer = process.env.VHOTPLUG_LAB_PEER;
  if (peer && !existsSync(peer)) throw new Error(`The peer's folder ${peer} does not exist`);
  return { product, modules: realpathSync(nodeModules), repo: repoRoot, peer: resolve(peer || makeTempDir()) };
}

const mount = (tag: keyof Shares, path: string, cache: string) =>
  `mount -t 9p --mkdir -o ro,msize=512000,cache=${cache} ${tag} ${path}`;

const linkCommands =
  "for name in vhotplug vhotplugcli; do ln -sf /opt/vhotplug/dist/$name.cjs /usr/local/bin/$name; done";

export const mountShares = `
  ${mount("product", "/opt/vhotplug", "loose")}
  ${mount("modules", "/opt/vhotplug/node_modules", "loose")}
  ${mount("repo", "/opt/repo", "mmap")}
  ${mount("peer", "/opt/peer", "loose")}`;

/** Puts the shares and the commands in place inside the lab. */
export const installProduct = `${mountShares}\n${linkCommands}`;

const ASIDE = "/var/lib/lab-aside";

/** Takes the harness's own commands and unit away, for a test that installs the product as a user does. */
export const setAside = `
  mkdir -p ${ASIDE}; mv /etc/systemd/system/vhotplug.service* ${ASIDE}; rm /usr/local/bin/vhotplug*`;

/** Undoes that, and whatever the test has left of its installation. The daemon has been stopped. */
export const putBack = `
  if [ -d ${ASIDE} ]; then
    rm -rf /run/vhotplug /var/lib/vhotplug
    dpkg --purge vhotplug
    umount --lazy /usr/bin/node || true
    rm -f /etc/systemd/system/*.wants/vhotplug*
    cp -r ${ASIDE}/* /etc/systemd/system; rm -r ${ASIDE}
    ${linkCommands}
    systemctl daemon-reload
  fi`;
