import { beforeAll } from "vitest";
import { labRig } from "../support/contract/lab-rig.ts";
import { backendContract } from "../support/contract/suite.ts";
import { useLab } from "./harness/index.ts";
import { defineDomain, type LibvirtDomain, startLibvirtd } from "./harness/vms/libvirt.ts";

const lab = useLab({ shared: true });
let domain: LibvirtDomain;

const signalLibvirtd = (signal) => lab.run(["systemctl", "kill", "--kill-whom=main", `--signal=${signal}`, "libvirtd"]);

beforeAll(async () => {
  await startLibvirtd(lab);
  domain = await defineDomain(lab, "guest");
});

const hypervisor = {
  config: { name: "vm", type: "libvirt", domain: "guest" },
  start: () => domain.virsh("start"),
  stop: () => domain.virsh("destroy"),
  freeze: () => signalLibvirtd("STOP"),
  thaw: () => signalLibvirtd("CONT"),
  holds: async () => (await domain.liveXml()).match(/(?<=<address )bus='\d+' device='\d+'/g) ?? [],
  addressOf: ({ busnum, devnum }) => `bus='${busnum}' device='${devnum}'`,
};

backendContract("libvirt", labRig(lab, hypervisor));
