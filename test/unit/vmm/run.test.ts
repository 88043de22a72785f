import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { parseDomain } from "../../../src/vmm/hypervisors/libvirt/domain-xml.ts";
import { runOfDomain } from "../../../src/vmm/hypervisors/libvirt/run.ts";
import { runOfListener } from "../../../src/vmm/run.ts";

const UUID = "0d3f7c1e-52a4-4b8e-9c55-6a1f0e2b7d90";

test("a run is known by its process, or by its socket where the process cannot be seen", () => {
  const folder = mkdtempSync(join(tmpdir(), "run-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const socket = join(folder, "socket");
  const ids = () => [process.pid, process.ppid, 0].map((pid) => runOfListener(pid, socket).id);
  writeFileSync(socket, "");
  const [own, parents, unseen] = ids();
  expect(own).not.toBe(parents);
  expect(ids()).toEqual([own, parents, unseen]);
  utimesSync(socket, 1, 1);
  expect(ids()).toEqual([own, parents, expect.not.stringContaining(unseen)]);
});

test("a libvirt domain's run is its id, and its process is the one with its UUID", async () => {
  const qemu = spawn("sh", ["-c", "read line", "qemu", "-uuid", UUID, "-nodefaults"]);
  onTestFinished(() => void qemu.kill());
  await once(qemu, "spawn");
  const run = runOfDomain(parseDomain(`<domain id='7'><uuid>${UUID}</uuid></domain>`));
  expect([run.id, run.owns(qemu.pid), run.owns(process.pid)]).toEqual(["7", true, false]);
});
