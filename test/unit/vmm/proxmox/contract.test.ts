import { expect } from "vitest";
import { FakeProxmox, SLOT } from "../../../fakes/hypervisors/proxmox.ts";
import type { ScriptedQemu } from "../../../fakes/hypervisors/qemu.ts";
import { backendContract } from "../../../support/contract/suite.ts";
import { worldRig } from "../../../support/contract/world-rig.ts";

backendContract("a scripted Proxmox", () => {
  const pve = new FakeProxmox();
  pve.set(100, { ostype: "l26", usb0: SLOT, usb1: SLOT, usb7: SLOT });
  let qemu: ScriptedQemu;
  const hypervisor = {
    config: { name: "vm", type: "proxmox", vmid: 100 },
    async start() {
      qemu = await pve.start(100);
    },
    stop: () => qemu.stop(),
    async freeze() {
      await expect.poll(() => qemu.clients.length).toBe(0);
      qemu.freeze();
    },
    thaw: () => qemu.thaw(),
    holds: () => Object.values(pve.slots(100)).filter((content) => content !== "ffff"),
  };
  return worldRig(hypervisor, pve.openBackend);
});
