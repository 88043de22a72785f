// What runs on each further version of Node: the tests that use its processes, sockets, files, threads or native modules.
import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";
import { perRun, perTest } from "../../vitest.config.ts";

const FILES = [
  "{cli,common,console,daemon,guest,linux,metrics,state,vmm}/*",
  "api/{access,framing,transport}",
  "config/{memory,reading}",
  "devices/{inventory,links,protection}",
  "policy/pattern",
  "vmm/*/{contract,monitor}",
  "vmm/usbip/*",
];

export default defineConfig({
  root: fileURLToPath(new URL("../..", import.meta.url)),
  test: {
    ...perRun,
    ...perTest,
    include: [...FILES.map((files) => `test/unit/${files}.test.ts`), "test/system/remote/*.test.ts"],
  },
});
