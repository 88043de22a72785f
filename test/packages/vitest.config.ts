import { defineConfig } from "vitest/config";
import lab from "../lab/vitest.config.ts";

export default defineConfig({
  root: lab.root,
  test: {
    ...lab.test,
    include: ["test/packages/*.test.ts"],
    globalSetup: "test/packages/global-setup.ts",
    testTimeout: 1_800_000,
  },
});
