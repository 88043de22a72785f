import { join } from "node:path";
import { expect } from "vitest";
import { openBackend } from "../../../../src/vmm/hypervisors/qemu/backend.ts";
import { scratchFolder } from "../../../fakes/device-files.ts";
import { ScriptedQemu } from "../../../fakes/hypervisors/qemu.ts";
import { backendContract } from "../../../support/contract/suite.ts";
import { worldRig } from "../../../support/contract/world-rig.ts";

for (const kind of ["usb", "pci"]) {
  backendContract(`a scripted QEMU with ${kind} devices`, () => {
    const qemu = new ScriptedQemu(join(scratchFolder(), "qmp"));
    const hypervisor = {
      kind,
      config: { name: "vm", type: "qemu", socket: qemu.path },
      start: () => qemu.start(),
      stop: () => qemu.stop(),
      async freeze() {
        await expect.poll(() => qemu.clients.length).toBe(0);
        qemu.freeze();
      },
      thaw: () => qemu.thaw(),
      holds: () => qemu.machine.holds(),
    };
    return worldRig(hypervisor, (context) => openBackend(context, { greetingMs: 500 }));
  });
}
