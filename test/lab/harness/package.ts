// The .deb of this run's build, in place of the commands and the unit that the harness provides. A reset purges it.
import { join } from "node:path";
import { inject } from "vitest";
import type { Agent } from "./agent/client.ts";
import { repoRoot, runOnHost } from "./host.ts";
import { setAside } from "./product.ts";

/** In the lab. */
export const RELEASE = "/opt/vhotplug/release";

/** Once for a run, whichever test file asks first. Gives its folder on this machine. */
export async function buildPackage(): Promise<string> {
  const product = inject("labProduct");
  const script = `[ -d "$1/release" ] ||
    "$2" --import=tsx scripts/package.ts --format deb --arch amd64 --dist "$1/dist" --outdir "$1/release"`;
  await runOnHost(["flock", product, "sh", "-ec", script, "sh", product, process.execPath], { cwd: repoRoot });
  return join(product, "release");
}

/**
 * Leaves a host without vhotplug, and the package in /run/lab/release, where a guide's commands find it. Debian's Node
 * takes seconds to start here, so the lab's quicker one stands in for it, unless `debianNode` is set.
 */
export async function offerPackage(lab: Agent, { debianNode = false } = {}): Promise<void> {
  await buildPackage();
  const swap = debianNode ? "" : "[ ! -e /usr/local/bin/node ] || mount --bind /usr/local/bin/node /usr/bin/node";
  await lab.run(`${setAside}; ln -s ${RELEASE} /run/lab/release; ${swap}`);
}

/** Returns once the service runs. Use `systemctl` and `lab.api` with it, and not `startDaemon`. */
export async function installPackage(lab: Agent): Promise<void> {
  await offerPackage(lab);
  await lab.run(`dpkg --install ${RELEASE}/vhotplug_*_amd64.deb; systemctl is-active vhotplug`);
}
