import { defineConfig } from "vitest/config";
import lab from "../lab/vitest.config.ts";

export default defineConfig({
  root: lab.root,
  test: {
    ...lab.test,
    include: ["test/hypervisors/**/*.test.ts"],
    globalSetup: "test/hypervisors/harness/global-setup.ts",
  },
});
