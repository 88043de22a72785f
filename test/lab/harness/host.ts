// Running programs on the machine that hosts the lab.
import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const repoRoot = fileURLToPath(new URL("../../..", import.meta.url));

// mke2fs lives in sbin, which is not on an ordinary user's PATH.
const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;

const hostPackages = {
  "qemu-system-x86_64": "qemu-system-x86",
  "qemu-img": "qemu-utils",
  mmdebstrap: "mmdebstrap",
  mke2fs: "e2fsprogs",
  cpio: "cpio",
  xz: "xz-utils",
  fakeroot: "fakeroot",
  modprobe: "kmod",
  flock: "util-linux",
  setpriv: "util-linux",
};

export function progress(message: string): void {
  process.stderr.write(`[lab] ${message}\n`);
}

/** Prefixes a command so that the kernel ends it when this process dies, however it dies. */
export function tiedToUs(argv: string[], signal = "KILL"): [string, string[]] {
  return ["setpriv", ["--pdeathsig", signal, ...argv]];
}

/** Resolves to the program's standard output, or rejects with the end of what it said. */
export function runOnHost(
  argv: string[],
  options: { cwd?: string; onStderr?: (text: string) => void } = {},
): Promise<string> {
  const child = spawn(...tiedToUs(argv, "TERM"), {
    cwd: options.cwd,
    env: { ...process.env, PATH, DEBIAN_FRONTEND: "noninteractive" },
    stdio: ["ignore", "pipe", "pipe"],
  });
  let stdout = "";
  let stderr = "";
  child.stdout.setEncoding("utf8").on("data", (text) => {
    stdout += text;
  });
  child.stderr.setEncoding("utf8").on("data", (text) => {
    stderr += text;
    options.onStderr?.(text);
  });
  return new Promise((resolve, reject) => {
    child.on("error", reject).on("close", (code) => {
      if (code === 0) return resolve(stdout);
      const said = (stdout + stderr).slice(-4000);
      reject(new Error(`${argv[0]} exited with ${code}:\n${said}`));
    });
  });
}

/** Installs what the lab needs on this machine when run as root, and names it otherwise. */
export async function ensureHostPackages(): Promise<void> {
  const isInstalled = (program: string) => PATH.split(":").some((dir) => existsSync(join(dir, program)));
  const missing = Object.entries(hostPackages)
    .filter(([program]) => !isInstalled(program))
    .map(([, name]) => name);
  if (missing.length === 0) return;
  if (process.getuid?.() !== 0 || !isInstalled("apt-get")) {
    throw new Error(`The lab needs more packages. On Debian: sudo apt-get install ${missing.join(" ")}`);
  }
  progress(`installing ${missing.join(", ")}`);
  const apt = ["apt-get", "-qy", "-oDPkg::Lock::Timeout=300"];
  await runOnHost([...apt, "update"]);
  await runOnHost([...apt, "install", "--no-install-recommends", ...missing]);
}
