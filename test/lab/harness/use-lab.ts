import { afterAll, afterEach, beforeAll, expect, inject } from "vitest";
import { progress } from "./host.ts";
import type { Variant } from "./image/hardware.ts";
import { Lab } from "./lab.ts";
import { connectLocal } from "./lines.ts";

// The first file of a run may have to wait for the image to be built.
const startTimeoutMs = 30 * 60_000;

/**
 * The run's lab, for the top of a test file. It is reset after each case or, with `shared`,
 * only after the last, so that the cases can use what a `beforeAll` has started.
 */
export function useLab({ shared = false, variant = "linux" as Variant } = {}): Lab {
  const isXen = expect.getState().testPath?.endsWith(".xen.test.ts");
  const lab = new Lab(async (fresh) => {
    const control = await connectLocal(inject("labControl"));
    control.send({ worker: process.env.VITEST_POOL_ID, variant: isXen ? "xen" : variant, fresh });
    const { dir, error } = await control.nextJson(undefined, startTimeoutMs);
    if (error) throw new Error(error);
    return dir;
  });

  // One wedged case must not fail all those after it.
  const cleanUp = () =>
    lab.reset().catch((error) => {
      progress(`replacing the machine, since its reset failed: ${error}`);
      return lab.replace();
    });

  beforeAll(() => lab.open(), startTimeoutMs);
  afterEach(async ({ task }) => {
    if (task.result?.state === "fail") console.error(await lab.diagnostics());
    if (!shared) await cleanUp();
  });
  afterAll(async () => {
    if (shared) await cleanUp();
    await lab.close();
  });
  return lab;
}
