// The commands that prepare a VM for its devices.
import type { OkReply } from "../../api/protocol/messages.ts";
import { Failure } from "../../common/failure.ts";
import { withTimeout } from "../../common/wait.ts";
import { printJson } from "../output.ts";
import { type Command, type Values, WHOLE_NUMBER } from "../parser/syntax.ts";
import { ask, show } from "./ask.ts";
import { whileUnreachable } from "./connection.ts";
import { vmFlag } from "./device-commands.ts";
import { hook } from "./libvirt-hook.ts";

async function vmmArgs(values: Values): Promise<void> {
  const { vm, json, timeout } = values;
  if (!vm) throw new Error("You must specify --vm");
  const fields = {
    vm,
    qemu_bus_prefix: values["qemu-bus-prefix"],
    qemu_bus_start_index: Number(values["qemu-bus-start-index"] ?? 0),
    require_pci: Boolean(values["require-pci"]),
  };
  const attempt = (): Promise<OkReply<"vmm_args">> => ask(values, "vmm_args", fields);
  const seconds = Number(timeout);
  const late = (): Failure => new Failure("timeout", `the daemon did not answer within ${seconds} s`);
  const asking = seconds === 0 ? attempt() : whileUnreachable(attempt);
  const reply = await (seconds > 0 ? withTimeout(asking, seconds * 1000, late) : asking);
  if (json) printJson(reply);
  else process.stdout.write(reply.vmm_args.join(" "));
}

const ARGS: Command = {
  name: "args",
  summary: "Print the hypervisor arguments that give a VM its devices when it starts",
  flags: [
    vmFlag("The VM that is about to start"),
    {
      name: "qemu-bus-prefix",
      summary: "Put each PCI device on a QEMU root port of its own: PREFIX0, PREFIX1 and so on",
      value: { name: "PREFIX" },
    },
    {
      name: "qemu-bus-start-index",
      summary: "The number of the first root port (default: 0)",
      value: WHOLE_NUMBER,
    },
    {
      name: "timeout",
      summary: "How long to wait for the daemon; 0 tries once (default: no limit)",
      value: { name: "SECONDS", form: [/^\d{1,6}(\.\d+)?$/, "a number of seconds below a million"] },
    },
    { name: "require-pci", summary: "Fail if the rules give this VM no PCI device" },
  ],
  goal: "get VMM args for PCI devices",
  run: vmmArgs,
};

const HOOK: Command = {
  name: "hook",
  summary:
    "For libvirt's qemu hook: move a domain's PCI cards, or correct the XML of a saved one, given on standard input",
  flags: [{ name: "domain", summary: "The domain's name", value: { name: "NAME" } }],
  operand: {
    name: "OPERATION",
    summary: "prepare, release, restore or migrate",
    required: true,
    choices: ["prepare", "release", "restore", "migrate"],
  },
  goal: "settle the domain's devices",
  run: hook,
};

const SLOTS: Command = {
  name: "slots",
  summary: "Reserve USB slots in a Proxmox VM's config, or give them back",
  flags: [vmFlag("The VM to change")],
  operand: { ...WHOLE_NUMBER, summary: "How many slots it is to have, from 0 to 14", required: true },
  goal: "change the VM's slots",
  async run(values) {
    if (!values.vm) throw new Error("You must specify --vm");
    await show(values, "vm_slots", { vm: values.vm, count: Number(values.operand) }, ({ change }) => [change]);
  },
};

export const VMM: Command = {
  name: "vmm",
  summary: "Prepare a VM for its devices",
  commands: [ARGS, HOOK, SLOTS],
};
