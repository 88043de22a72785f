import { expect, onTestFinished } from "vitest";
import { openBackend } from "../../../../src/vmm/hypervisors/crosvm/backend.ts";
import { crosvmProgram, describeInNode, ScriptedCrosvm } from "../../../fakes/hypervisors/crosvm.ts";
import { backendContract } from "../../../support/contract/suite.ts";
import { worldRig } from "../../../support/contract/world-rig.ts";

// USB only, since crosvm does not give a card back.
backendContract("a scripted crosvm", () => {
  const vm = new ScriptedCrosvm();
  onTestFinished(() => vm.close());
  const hypervisor = {
    config: { name: "vm", type: "crosvm", socket: vm.socket },
    general: { crosvm: crosvmProgram },
    start: () => vm.start(),
    stop: () => vm.kill(),
    freeze: () => vm.freeze(),
    thaw: () => vm.thaw(),
    holds: async () => Object.values(await vm.ports()),
    plugged: describeInNode,
  };
  // On a busy machine a short timeout would interrupt the other cases.
  const options = expect.getState().currentTestName.includes("stalled") ? { commandTimeoutMs: 500 } : {};
  return worldRig(hypervisor, (context) => openBackend(context, { ...options, usbBootWaitMs: 0 }));
});
