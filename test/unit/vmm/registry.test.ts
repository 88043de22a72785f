import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test, vi } from "vitest";
import { openBackend } from "../../../src/vmm/backends.ts";
import { HYPERVISORS, VM_TYPES } from "../../../src/vmm/registry.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { memoryJournals, memoryLog } from "../../fakes/memory.ts";

const src = fileURLToPath(new URL("../../../src", import.meta.url));

test.each(HYPERVISORS)("$type's back end takes cards the way that its descriptor says", async (hypervisor) => {
  const folder = scratchFolder();
  // No real hypervisor's tools are found there.
  vi.stubEnv("PATH", folder);
  onTestFinished(() => void vi.unstubAllEnvs());
  const vm = { name: "work", type: hypervisor.type, [hypervisor.address]: join(folder, "work") };
  const backend = await openBackend({ vm, general: {}, log: memoryLog(), openJournal: memoryJournals(), changed() {} });
  backend.close();
  expect(backend.handover("pci")).toBe(hypervisor.pciHandover);
});

test("no code outside a hypervisor's folder compares a VM's type with its name", () => {
  const name = `"(${VM_TYPES.join("|")})"`;
  const comparison = new RegExp(`([!=]== |case )${name}|${name}\\]\\.includes`);
  const isOutside = (file) => /\.tsx?$/.test(file) && !VM_TYPES.some((type) => file.startsWith(`vmm/${type}/`));
  const files = readdirSync(src, { recursive: true }).filter(isOutside);
  expect(files.filter((file) => comparison.test(readFileSync(join(src, file), "utf8")))).toEqual([]);
});
