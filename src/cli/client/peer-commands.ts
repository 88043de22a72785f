// The commands that pair two machines.
import { UsageError } from "../parser/command-line.ts";
import { type Command, type Flag, type Values, WHOLE_NUMBER } from "../parser/syntax.ts";
import { confirm, show } from "./ask.ts";
import { peersReport } from "./reports.ts";

const PEER = { name: "PEER", summary: "Its name, from `peer list`", required: true };
const VMS: Flag = {
  name: "vm",
  summary: "The only VMs that get devices through this pair, with commas between them",
  value: { name: "NAMES", source: "vm" },
};
const STORAGE: Flag = { name: "storage", summary: "Send storage too, although a cut network unplugs it" };

function invite(values: Values): Promise<void> {
  const { operand: peer = "", vm, expires } = values;
  if (!vm) throw new UsageError("name the VMs that it may reach with --vm");
  const fields = { peer, vms: vm.split(","), seconds: expires === undefined ? null : Number(expires) };
  return show(values, "peer_invite", fields, ({ secret, port, expires_in }) => [
    `On ${peer}, run this with the address of this machine:`,
    `  sudo vhotplugcli peer join ADDRESS:${port}`,
    `It asks for this secret, which works once, within ${expires_in} s:`,
    `  ${secret}`,
  ]);
}

/** Never from the command line, which every local user can read. */
async function readSecret(): Promise<string> {
  const { createInterface } = await import("node:readline");
  if (process.stdin.isTTY) process.stderr.write("Secret: ");
  for await (const line of createInterface({ input: process.stdin })) if (line.trim()) return line;
  throw new UsageError("give the secret from `peer invite` on standard input");
}

async function join(values: Values): Promise<void> {
  const peer = values.operand ?? "";
  const fields = { peer, secret: await readSecret(), storage: Boolean(values.storage) };
  return show(values, "peer_join", fields, ({ vms }) => [`Paired with ${peer}. Its VMs: ${vms.join(", ")}`]);
}

function set(values: Values): Promise<void> {
  const storage = values.storage ? true : values["refuse-storage"] ? false : null;
  if (storage === null && !values.vm) throw new UsageError("give --vm, --storage or --refuse-storage");
  return confirm(values, "peer_set", { peer: values.operand ?? "", vms: values.vm?.split(","), storage }, "changed");
}

export const PEERS: Command = {
  name: "peer",
  summary: "Pair with another machine, so that a USB device on one can go to a VM on the other",
  commands: [
    {
      name: "invite",
      summary: "On the VM's machine: print a secret with which another machine can pair",
      operand: { name: "PEER", summary: "A name for the other machine", required: true },
      flags: [
        VMS,
        { name: "expires", summary: "Seconds until the secret expires (default: 600)", value: WHOLE_NUMBER },
      ],
      goal: "invite",
      run: invite,
    },
    {
      name: "join",
      summary: "On the device's machine: pair, with the secret from standard input",
      operand: { name: "ADDRESS", summary: "The VM's machine, as HOST or HOST:PORT", required: true },
      flags: [STORAGE],
      goal: "pair",
      run: join,
    },
    {
      name: "list",
      summary: "List the paired machines, with their VMs and devices",
      goal: "list the peers",
      run: (values) => show(values, "peer_list", {}, ({ peers }) => peersReport(peers)),
    },
    {
      name: "set",
      summary: "Change what this machine allows for a peer",
      operand: PEER,
      flags: [VMS, STORAGE, { name: "refuse-storage", summary: "Send no further storage", conflicts: "storage" }],
      goal: "change the peer",
      run: set,
    },
    {
      name: "remove",
      summary: "Forget a peer, and unplug its devices at once",
      operand: PEER,
      goal: "remove the peer",
      run: (values) => confirm(values, "peer_remove", { peer: values.operand ?? "" }, "removed"),
    },
  ],
};
