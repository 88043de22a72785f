import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/{unit,campaign}/**/*.test.ts"],
    globalSetup: "test/support/build.ts",
    // The default leaves a core unused, which on two cores is half of them.
    maxWorkers: "100%",
    testTimeout: 30_000,
    expect: { poll: { timeout: 20_000, interval: 10 } },
  },
});
