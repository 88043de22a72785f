import { expect, test } from "vitest";
import { problemsIn, statusReport } from "../../../src/cli/client/reports.ts";

test("status prints a VM's warnings", () => {
  const vm = { type: "qemu", state: "running", reason: "it runs" };
  const vms = [
    { ...vm, name: "work", warnings: ["a dead entry stays"] },
    { ...vm, name: "play", warnings: [] },
  ];
  const lines = statusReport({ devices: [], vms, prompts: [], protection: { enabled: false } }, false);
  expect(lines.filter((line) => line.startsWith("Warning"))).toEqual(["Warning: a dead entry stays"]);
});

test("a loan that waits for a lost peer is a problem, and one whose VM is off there is not", () => {
  const loans = [{ id: "ab", name: "ConBee II", vm: "haos", state: "waiting", reason: "it is out", devices: [] }];
  const problemsWith = (peer) =>
    problemsIn({ devices: [], loans, vms: [{ name: "haos", state: "down" }], peers: [peer] });
  const lost = { direction: "to", vms: ["haos"], problem: "it does not answer" };
  expect(problemsWith(lost)).toEqual(["ConBee II (answer ab) is waiting: it is out"]);
  for (const change of [{ problem: null }, { vms: ["work"] }, { direction: "from" }]) {
    expect(problemsWith({ ...lost, ...change })).toEqual([]);
  }
});
