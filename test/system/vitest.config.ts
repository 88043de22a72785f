// Tests that need programs from the distribution, such as QEMU or Chromium, or many processes, but no lab VM.
import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";
import { perRun } from "../../vitest.config.ts";

export default defineConfig({
  root: fileURLToPath(new URL("../..", import.meta.url)),
  test: {
    include: ["test/system/**/*.test.ts"],
    ...perRun,
    testTimeout: 120_000,
    hookTimeout: 300_000,
    expect: { poll: { timeout: 30_000 } },
  },
});
