import { basename } from "node:path";
import { onTestFinished } from "vitest";
import { openBackend } from "../../../../src/vmm/hypervisors/cloud-hypervisor/backend.ts";
import { ScriptedCloudHypervisor } from "../../../fakes/hypervisors/cloud-hypervisor.ts";
import { backendContract } from "../../../support/contract/suite.ts";
import { worldRig } from "../../../support/contract/world-rig.ts";

backendContract("a scripted cloud-hypervisor", () => {
  const vm = new ScriptedCloudHypervisor();
  onTestFinished(() => vm.close());
  const addressOf = (id) => basename(vm.config.devices.find((entry) => entry.id === id)?.path ?? "leaving");
  const hypervisor = {
    kind: "pci",
    config: { name: "vm", type: "cloud-hypervisor", socket: vm.socket },
    start: () => vm.start(),
    stop: () => vm.stop(),
    freeze: () => vm.freeze(),
    thaw: () => vm.thaw(),
    holds: () => [...vm.plugged].map(addressOf),
  };
  return worldRig(hypervisor, (context) => openBackend(context, { requestTimeoutMs: 200 }));
});
