import { join } from "node:path";
import type { TestProject } from "vitest/node";
import setUpLab from "../lab/harness/global-setup.ts";
import { mmdebstrap } from "../lab/harness/image/base.ts";
import { cached } from "../lab/harness/image/cache.ts";

const PACKAGES = { amd64: "git,rpm,pacman-package-manager,qemu-user", arm64: "nodejs,libudev1" };

/** The lab's own setup, with more of Debian's packages unpacked in /opt/peer/ARCH. */
export default async function setUp(project: TestProject) {
  process.env.VHOTPLUG_LAB_PEER = await cached("tools", PACKAGES, async (dir) => {
    for (const [arch, packages] of Object.entries(PACKAGES)) {
      await mmdebstrap(["--variant=extract", `--architectures=${arch}`, `--include=${packages}`], join(dir, arch));
    }
  });
  return setUpLab(project);
}
