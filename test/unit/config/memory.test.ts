import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, test, vi } from "vitest";
import * as documents from "../../../src/config/parse/document.ts";
import { errorsOf, load, rule } from "./support.ts";

test("a loaded config does not keep the file's syntax tree", async () => {
  setFlagsFromString("--expose-gc");
  const collectGarbage = runInNewContext("gc");
  const parsing = vi.spyOn(documents, "parseDocument");
  const { config } = await load({ usbPassthrough: [rule("a", { productName: "Keyboard" })] });
  const tree = new WeakRef(parsing.mock.settledResults[0]?.value.root);
  vi.clearAllMocks();
  vi.restoreAllMocks();
  // V8 keeps what a function can reach while it compiles that function in the background, so one try is not enough.
  await expect
    .poll(() => {
      collectGarbage();
      return tree.deref() === undefined;
    })
    .toBe(true);
  expect(config.policy.usb.entries).toHaveLength(1);
});

test("YAML with too many values is refused where the limit is reached", async () => {
  expect(await errorsOf(`x-a: [${"1,".repeat(1_900_000)}]`)).toMatch(/^f:1:200\d{3}: error: longer than YAML's limit/);
});
