import { setImmediate } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, test, vi } from "vitest";
import * as documents from "../../../src/config/document.ts";
import * as slips from "../../../src/config/slips/reader.ts";
import { errorsOf, load, rule } from "./support.ts";

test("a loaded config does not keep the file's syntax tree", async () => {
  setFlagsFromString("--expose-gc");
  const collectGarbage = runInNewContext("gc");
  const [parsing, reading] = [vi.spyOn(documents, "parseDocument"), vi.spyOn(slips, "readSlips")];
  const { config } = await load({ usbPassthrough: [rule("a", { productName: "Keyboard" })] });
  const trees = [new WeakRef(parsing.mock.settledResults[0]?.value.root), new WeakRef(reading.mock.results[0]?.value)];
  vi.clearAllMocks();
  vi.restoreAllMocks();
  // A WeakRef holds its target until the end of the current task.
  await setImmediate();
  collectGarbage();
  expect(trees.map((tree) => tree.deref())).toEqual([undefined, undefined]);
  expect(config.policy.usb.entries).toHaveLength(1);
});

test("YAML with too many values is refused where the limit is reached", async () => {
  expect(await errorsOf(`x-a: [${"1,".repeat(1_900_000)}]`)).toMatch(/^f:1:200\d{3}: error: longer than YAML's limit/);
});
