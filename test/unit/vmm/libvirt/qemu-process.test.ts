import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { seesEveryProcess } from "../../../../src/linux/open-files.ts";
import { parseDomain } from "../../../../src/vmm/hypervisors/libvirt/domain-xml.ts";
import { hasOpen, runOfDomain } from "../../../../src/vmm/hypervisors/libvirt/qemu-process.ts";
import { scratchFolder } from "../../../fakes/device-files.ts";

vi.mock("../../../../src/linux/open-files.ts", { spy: true });

const UUID = "0d3f7c1e-52a4-4b8e-9c55-6a1f0e2b7d90";
const XML = `<domain id='7'><uuid>${UUID}</uuid></domain>`;

/** A process with QEMU's option, which has a file open. */
async function startQemu(uuid) {
  const node = join(scratchFolder(), "event0");
  const fd = openSync(node, "w");
  const qemu = spawn("sh", ["-c", "read line", "qemu", "-uuid", uuid, "-nodefaults"], { stdio: ["pipe", fd] });
  closeSync(fd);
  onTestFinished(() => void qemu.kill());
  await once(qemu, "spawn");
  return { pid: qemu.pid, node };
}

test("a domain's run is its id, and its process is the one with its UUID", async () => {
  const { pid } = await startQemu(UUID);
  const run = runOfDomain(parseDomain(XML));
  expect([run.id, run.owns(pid), run.owns(process.pid)]).toEqual(["7", true, false]);
});

test("a node counts as closed only if every process can be seen, and the domain has finished starting", async () => {
  const [own, other] = [await startQemu(UUID), await startQemu(UUID.replace("0", "1"))];
  const answers = (domain) => [own, other].map(({ node }) => hasOpen(domain, node));
  vi.mocked(seesEveryProcess).mockReturnValue(true);
  expect(answers(parseDomain(XML))).toEqual([true, false]);
  expect(answers(parseDomain(XML, true))).toEqual([true, null]);
  vi.mocked(seesEveryProcess).mockReturnValue(false);
  expect(answers(parseDomain(XML))).toEqual([true, null]);
});
