import { labRig } from "../support/contract/lab-rig.ts";
import { backendContract } from "../support/contract/suite.ts";
import { useLab, type Vm } from "./harness/index.ts";
import { SLOT, slotsOf, startProxmoxVm, useProxmox, writeVm } from "./proxmox-node.ts";

const lab = useLab({ shared: true });
useProxmox(lab);
let vm: Vm;

const hypervisor = {
  config: { name: "vm", type: "proxmox", vmid: 100 },
  async start() {
    await writeVm(lab, 100, { usb0: SLOT, usb1: SLOT });
    vm = await startProxmoxVm(lab, 100);
  },
  stop: () => vm.kill(),
  freeze: () => vm.freeze(),
  thaw: () => vm.thaw(),
  async holds() {
    const [slots, nodes] = [await slotsOf(vm), await vm.usbDescriptors()];
    const isInStep = slots.length === 2 && slots.filter((slot) => slot.endsWith("in use")).length === nodes.length;
    return isInStep ? nodes : [...nodes, `out of step with ${slots}`];
  },
};

backendContract("QEMU as Proxmox starts it", labRig(lab, hypervisor));
