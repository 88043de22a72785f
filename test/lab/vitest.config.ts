import { availableParallelism } from "node:os";
import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";
import { fileTimes, LongestFirst } from "./harness/schedule.ts";

export default defineConfig({
  root: fileURLToPath(new URL("../..", import.meta.url)),
  test: {
    include: ["test/lab/**/*.test.ts"],
    globalSetup: "test/lab/harness/global-setup.ts",
    setupFiles: "test/lab/harness/poll.ts",
    // Each worker has a machine of its own, which uses one core except while it waits for a device or a timeout.
    maxWorkers: Math.min(availableParallelism() + 1, 4),
    sequence: { sequencer: LongestFirst },
    testTimeout: 600_000,
    hookTimeout: 600_000,
    // A pause leaves the core to another worker.
    expect: { poll: { timeout: 90_000, interval: 500 } },
    reporters: [fileTimes, "verbose"],
  },
});
