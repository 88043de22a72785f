import { defineConfig } from "vitest/config";

export const perTest = { testTimeout: 30_000, expect: { poll: { timeout: 20_000, interval: 10 } } };
// The default leaves a core unused, which on two cores is half of them.
export const perRun = { globalSetup: "test/support/build.ts", maxWorkers: "100%" };

// These take longer to load than to run, and replace no module or variable, so one process can run many.
const SHARING = ["test/unit/{broker,common,config,console,docs,policy}/**/*.test.ts"];

export default defineConfig({
  test: {
    ...perRun,
    projects: [
      { test: { ...perTest, name: "isolated", include: ["test/{unit,campaign}/**/*.test.ts"], exclude: SHARING } },
      { test: { ...perTest, name: "shared", include: SHARING, isolate: false } },
    ],
  },
});
