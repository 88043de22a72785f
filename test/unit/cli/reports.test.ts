import { expect, test } from "vitest";
import { statusReport } from "../../../src/cli/client/reports.ts";

test("status prints a VM's warnings", () => {
  const vm = { type: "qemu", state: "running", reason: "it runs" };
  const vms = [
    { ...vm, name: "work", warnings: ["a dead entry stays"] },
    { ...vm, name: "play", warnings: [] },
  ];
  const lines = statusReport({ devices: [], vms, prompts: [], protection: { enabled: false } }, false);
  expect(lines.filter((line) => line.startsWith("Warning"))).toEqual(["Warning: a dead entry stays"]);
});
