import { copyFileSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { runOnHost } from "../host.ts";
import type { Base } from "./base.ts";

export interface Initramfs {
  modules: string[];
  /** Runs under busybox, once /dev, /proc and /sys are mounted and the modules are loaded. */
  init: string;
  files?: Record<string, string>;
}

/** Writes an uncompressed initramfs, since unpacking is slow under emulation. */
export async function writeInitramfs(base: Base, recipe: Initramfs, output: string): Promise<void> {
  const tree = `${output}.tree`;
  for (const dir of ["bin", "dev", "proc", "sys", "tmp", "mnt", "modules"]) {
    mkdirSync(join(tree, dir), { recursive: true });
  }
  copyFileSync(join(base.root, "usr/bin/busybox"), join(tree, "bin/busybox"));

  const modules = await withDependencies(base, recipe.modules);
  for (const path of modules) {
    copyFileSync(path, join(tree, "modules", basename(path)));
  }
  const init = `#!/bin/busybox sh
    /bin/busybox --install -s /bin
    mount -t devtmpfs dev /dev
    mount -t proc proc /proc
    mount -t sysfs sys /sys
    for module in ${modules.map((path) => basename(path, ".xz")).join(" ")}; do
      insmod /modules/$module 2>/dev/null
    done
    rm -r /modules
    ${recipe.init}\n`;
  writeFileSync(join(tree, "init"), init, { mode: 0o755 });
  for (const [path, text] of Object.entries(recipe.files ?? {})) {
    mkdirSync(dirname(join(tree, path)), { recursive: true });
    writeFileSync(join(tree, path), text);
  }

  const pack = 'xz -d modules/*.xz; find . | cpio -o -H newc -R 0:0 > "$0"';
  await runOnHost(["sh", "-ec", pack, output], { cwd: tree });
  rmSync(tree, { recursive: true });
}

async function withDependencies(base: Base, modules: string[]) {
  const plan = await runOnHost([
    "modprobe",
    "--config=/dev/null",
    `--dirname=${base.root}`,
    `--set-version=${base.kernelVersion}`,
    "--show-depends",
    "--all",
    ...modules,
  ]);
  return [...new Set(plan.match(/(?<=^insmod ).*\.ko\.xz/gm))];
}
