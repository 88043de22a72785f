// With sticks, not cards: the kernel does not finish unplugging a card while cloud-hypervisor has it open.

import { useLab } from "../lab/harness/index.ts";
import { labRig } from "../support/contract/lab-rig.ts";
import { backendContract } from "../support/contract/suite.ts";
import { CloudHypervisor } from "./harness/cloud-hypervisor.ts";

const lab = useLab({ shared: true, variant: "nested" });
const vm = new CloudHypervisor(lab, "vm");

const hypervisor = {
  kind: "block",
  config: vm.config,
  // A removal needs a guest that ejects.
  start: () => vm.start().then(() => vm.booted()),
  stop: () => vm.kill(),
  freeze: () => vm.process.signal("SIGSTOP"),
  thaw: () => vm.process.signal("SIGCONT"),
  holds: () => vm.openDisks(),
};

backendContract("cloud-hypervisor", labRig(lab, hypervisor));
