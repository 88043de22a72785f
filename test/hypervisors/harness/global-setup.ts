import type { TestProject } from "vitest/node";
import setUpLab from "../../lab/harness/global-setup.ts";
import { makeTempDir } from "../../lab/harness/qemu.ts";

/** The lab's own setup, with an empty folder at /opt/peer for `shareFile` to fill. */
export default function setUp(project: TestProject) {
  process.env.VHOTPLUG_LAB_PEER = makeTempDir();
  return setUpLab(project);
}
