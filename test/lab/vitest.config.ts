import { availableParallelism } from "node:os";
import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

export default defineConfig({
  root: fileURLToPath(new URL("../..", import.meta.url)),
  test: {
    include: ["test/lab/**/*.test.ts"],
    globalSetup: "test/lab/harness/global-setup.ts",
    // Each worker has a machine of its own, which keeps about one core busy.
    maxWorkers: Math.min(availableParallelism(), 4),
    testTimeout: 600_000,
    hookTimeout: 600_000,
    expect: { poll: { timeout: 60_000, interval: 250 } },
    reporters: "verbose",
  },
});
