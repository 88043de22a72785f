import { labRig } from "../support/contract/lab-rig.ts";
import { backendContract } from "../support/contract/suite.ts";
import { useLab } from "./harness/index.ts";
import { storeValues } from "./harness/vms/xen.ts";

const lab = useLab({ shared: true });

const signalXenstored = async (signal) => lab.signal(Number(await lab.readFile("/run/xenstore.pid")), signal);

const hypervisor = {
  config: { name: "vm", type: "xen", domain: "guest" },
  start: () => lab.startXenGuest("guest", { hvm: true, paused: true }),
  stop: () => lab.run(["xl", "destroy", "guest"]),
  freeze: () => signalXenstored("SIGSTOP"),
  thaw: () => signalXenstored("SIGCONT"),
  holds: () => storeValues(lab, "/libxl", "port/\\d+"),
  addressOf: ({ sysName }) => sysName,
};

backendContract("a Xen HVM domain", labRig(lab, hypervisor));
