import { labRig } from "../contract/lab-rig.ts";
import { backendContract } from "../contract/suite.ts";
import { useLab } from "../lab/harness/index.ts";
import { crosvmIn } from "./harness/crosvm.ts";

const lab = useLab({ shared: true, variant: "nested" });
const vm = await crosvmIn(lab);

// USB only, since crosvm does not give a card back.
const hypervisor = {
  config: vm.config,
  general: { crosvm: vm.program },
  async start() {
    await vm.start();
    await vm.guest();
  },
  stop: () => vm.kill(),
  freeze: () => vm.process.signal("SIGSTOP"),
  thaw: () => vm.process.signal("SIGCONT"),
  holds: () => vm.openUsbNodes(),
};

backendContract("crosvm", labRig(lab, hypervisor));
