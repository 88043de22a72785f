import { labRig } from "../support/contract/lab-rig.ts";
import { backendContract } from "../support/contract/suite.ts";
import { useLab, type Vm } from "./harness/index.ts";
import { imports, LOOPBACK, signalAgent, usbipVm, useAgent } from "./usbip-guest.ts";

const lab = useLab({ shared: true });
useAgent(lab);
let vm: Vm;

const hypervisor = {
  config: usbipVm("vm", LOOPBACK),
  async start() {
    vm = await lab.startVm("vm", { usbPorts: 0 });
  },
  stop: () => vm.kill(),
  freeze: () => Promise.all([vm.freeze(), signalAgent(lab, "SIGSTOP")]),
  thaw: () => Promise.all([vm.thaw(), signalAgent(lab, "SIGCONT")]),
  holds: async () => (await imports(lab)).map(({ node }) => node),
};

backendContract("USB/IP", labRig(lab, hypervisor));
