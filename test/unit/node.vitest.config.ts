// What runs on each further version of Node: all but the tests of pure logic and of the repository's own files.
import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";
import all from "../../vitest.config.ts";

export default defineConfig({
  root: fileURLToPath(new URL("../..", import.meta.url)),
  test: {
    ...all.test,
    exclude: [
      "test/campaign/**",
      "test/unit/{broker,docs,cli/usbguard,config/typing}/**",
      // Patterns run under a time limit of Node's.
      "test/unit/policy/!(pattern).test.ts",
      "test/unit/imports.test.ts",
    ],
  },
});
