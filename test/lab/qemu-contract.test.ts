import { labRig } from "../support/contract/lab-rig.ts";
import { backendContract } from "../support/contract/suite.ts";
import { useLab, type Vm } from "./harness/index.ts";
import { qemuVms, usbHeldBy } from "./qemu-usb.ts";

const lab = useLab({ shared: true });
let vm: Vm;

const hypervisor = {
  config: qemuVms("vm")[0],
  async start() {
    vm = await lab.startVm("vm");
  },
  stop: () => vm.kill(),
  freeze: () => vm.freeze(),
  thaw: () => vm.thaw(),
  holds: () => usbHeldBy(vm),
};

backendContract("QEMU", labRig(lab, hypervisor));
