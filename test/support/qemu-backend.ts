import { join } from "node:path";
import { expect, onTestFinished, vi } from "vitest";
import { openBackend } from "../../src/vmm/hypervisors/qemu/backend.ts";
import { scratchFolder, withFiles } from "../fakes/device-files.ts";
import { ScriptedQemu } from "../fakes/hypervisors/qemu.ts";
import { memoryJournals, memoryLog } from "../fakes/memory.ts";

/** The real back end, on a socket in a folder that goes when the test ends. */
export function qemuBackend(timeouts = {}) {
  const root = scratchFolder();
  const socket = join(root, "run/qmp");
  const changed = vi.fn();
  const openJournal = memoryJournals();
  const reopen = () => {
    const backend = openBackend(
      { vm: { name: "vm", type: "qemu", socket }, log: memoryLog(), openJournal, changed },
      timeouts,
    );
    onTestFinished(() => backend.close());
    return backend;
  };
  return { root, socket, changed, backend: reopen(), reopen, plug: (facts) => withFiles(facts, root) };
}

/** The same, with a scripted QEMU that runs already. */
export async function scriptedQemuBackend(hardware = {}, timeouts = {}) {
  const setup = qemuBackend(timeouts);
  const qemu = new ScriptedQemu(setup.socket, hardware);
  onTestFinished(() => qemu.stop());
  await qemu.start();
  await vi.waitUntil(() => setup.changed.mock.calls.length > 0, { interval: 1, timeout: 20_000 });
  setup.changed.mockClear();
  return { ...setup, qemu };
}

export function failure(code, message = "") {
  return { code, message: expect.stringMatching(message) };
}
