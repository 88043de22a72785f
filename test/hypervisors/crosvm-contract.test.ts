import { useLab } from "../lab/harness/index.ts";
import { labRig } from "../support/contract/lab-rig.ts";
import { backendContract } from "../support/contract/suite.ts";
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
  async holds() {
    const nodes = await vm.openUsbNodes();
    const { stdout } = await vm.client("usb", "list");
    return (stdout.match(/ 0627 /g) ?? []).length === nodes.length ? nodes : [...nodes, `out of step with ${stdout}`];
  },
};

backendContract("crosvm", labRig(lab, hypervisor));
